"""The log-ARCH model of one asset."""

from collections.abc import Sequence
from typing import ClassVar

from jaxvol.core.host import Host
from jaxvol.core.panel import Panel
from jaxvol.core.plan import Plan
from jaxvol.models.logarch.base import LogSquareModel
from jaxvol.models.logarch.host import LogARCHHost


class LogARCH(LogSquareModel):
    """An autoregression of x = ln r², fitted to each asset by least squares.

        x_t = phi + gamma[1] x_{t-1} + ... + u_t

    The target "log_square" is the forecast m of x, and "variance" is exp(m + smear), where
    smear = ln mean exp(u). Regressors given as `x_variance` are added to the right-hand side.

    Args:
        memory: Spans such as (1, 5, 22, 66). The means of x over them replace the lags, and their
            slopes are named by span, as `gamma[22]`.
    """

    known_ahead: ClassVar[tuple[str, ...]] = ("x_variance",)

    def __init__(
        self, lags: int = 1, *, memory: Sequence[int] | None = None, floor: float = 0.01
    ) -> None:
        self._settle(lags, memory, floor)

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return LogARCHHost(self, panel, plan)
