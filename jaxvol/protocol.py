"""For writing a `Model`: the types that its methods receive, and its optional capabilities."""

from jaxvol.core.capabilities import Clocked, Direct, NetworkHost, OnNetwork
from jaxvol.core.estimator import Estimator, SideBySide, Solution
from jaxvol.core.host import FirstStage, Host, ModelHost, Stage, Table
from jaxvol.core.model import Filtered, Model
from jaxvol.core.panel import Panel, Schedule, Window
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.windows import Inputs, Windows
from jaxvol.solvers.minimize import Loss, Options

__all__ = [
    "Clocked",
    "Direct",
    "Estimator",
    "Filtered",
    "FirstStage",
    "Host",
    "Inputs",
    "Loss",
    "Model",
    "ModelHost",
    "NetworkHost",
    "OnNetwork",
    "Options",
    "Panel",
    "Plan",
    "Request",
    "Schedule",
    "SideBySide",
    "Solution",
    "Stage",
    "Table",
    "Window",
    "Windows",
]
