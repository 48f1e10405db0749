"""What all the models of a backtest share."""

from dataclasses import dataclass, replace

from jaxvol.checks import one_of
from jaxvol.core.model import Model
from jaxvol.core.panel import Schedule
from jaxvol.engine.devices import Compute
from jaxvol.engine.inputs import Dataset
from jaxvol.engine.job import Job
from jaxvol.engine.run import prepare
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Options


@dataclass(frozen=True, eq=False)
class Study:
    data: Dataset
    schedule: Schedule
    options: Options
    compute: Compute
    paths: int
    seed: int
    proxy: str | None = None
    """What variances are scored against, if not the realized variance wherever there is one."""
    units: str | None = None
    """Of the returns, if they are known."""
    lacks: tuple[str, ...] = ()
    """The functions that a loaded run was made with, and was not given again."""

    def scored_against(self, proxy: str) -> "Study":
        if one_of("proxy", proxy, ("returns", "realized")) not in self.data.given:
            raise InputError(f"proxy={proxy!r} needs {proxy}=, which was not given")
        return replace(self, proxy=proxy)

    def job(self, model: Model) -> Job:
        panel = self.data.panel_for(model, self.options.loss)
        return prepare(model, panel, self.schedule, self.options, self.compute)
