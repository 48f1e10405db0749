"""What the models of the mean return share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.criteria import is_likelihood
from jaxvol.core.model import Model
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss

BURN_IN = 500


class MeanModel(Model):
    @property
    def targets(self) -> tuple[str, ...]:
        return ("mean", "residual_variance")

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        if not is_likelihood(loss):
            raise InputError(
                f"{type(self).__name__} forecasts the mean return, so it takes no loss= that "
                "scores a variance, as 'qlike' and 'mse' do; jv.GARCH(mean=jv.ARMA(1, 1)) does"
            )
        return ("sample_weight",)

    def row_weights(self, inputs: Inputs, dtype: np.dtype, skipped: int | None = None) -> Array:
        """Of each row's loss: 0 in the padding and in the presample, or the `skipped` rows."""
        first = self.presample_rows if skipped is None else skipped
        rows = inputs["mask"] & (np.arange(len(inputs["mask"])) >= first)
        return jnp.where(rows, inputs.get("sample_weight", 1), 0).astype(dtype)
