"""What all the models of a backtest share."""

from dataclasses import dataclass

from jaxvol.core.panel import Schedule
from jaxvol.core.protocol import Model
from jaxvol.engine.devices import Compute
from jaxvol.engine.inputs import Dataset
from jaxvol.engine.job import Job
from jaxvol.engine.run import prepare
from jaxvol.solvers.minimize import Options


@dataclass(frozen=True, eq=False)
class Study:
    data: Dataset
    schedule: Schedule
    options: Options
    compute: Compute
    paths: int
    seed: int

    def job(self, model: Model) -> Job:
        panel = self.data.panel_for(model, self.options.loss)
        return prepare(model, panel, self.schedule, self.options, self.compute)
