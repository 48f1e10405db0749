"""A user's penalty on the parameters: its checks, and the values by which it is recognised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.params import Params
from jaxvol.errors import InputError

_SIZES = (1e-6, 1e-3, 0.05, 0.4, 1.0, 8.0, -0.3)


@dataclass(frozen=True)
class Penalty:
    """The function, checked whenever it is traced."""

    function: Callable[[Params], Any]

    def __call__(self, params: Params) -> Array:
        try:
            value = self.function(params)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "a penalty is differentiated, so write it with jax.numpy in place of numpy or "
                "math, and with jnp.where in place of `if`"
            ) from error
        if isinstance(value, tuple | list | dict | str | None) or np.shape(value) != ():
            found = f"the shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(
                f"a penalty must return one finite number, so sum its terms; it returned {found}"
            )
        values = self.values_like(params)
        if values is not None and not np.isfinite(values).any():
            raise InputError(
                f"a penalty must return one finite number; it returned {values[0]} for parameters "
                "of every size that was tried"
            )
        return jnp.asarray(value, jnp.result_type(*jax.tree.leaves(params)))

    def values_like(self, params: Params) -> np.ndarray | None:
        """Its values at fixed parameters of these shapes. None if it closes over a traced value."""
        draws = np.random.RandomState(0)  # Its stream, unlike a Generator's, never changes.
        points = [
            Params(**{k: size * draws.uniform(0.5, 1, np.shape(x)) for k, x in params.items()})
            for size in _SIZES
        ]
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            values = [self.function(jax.tree.map(jnp.asarray, point)) for point in points]
        traced = any(isinstance(value, jax.core.Tracer) for value in values)
        return None if traced else np.array(values, float)


def as_penalty(penalty: Any) -> Penalty | None:
    if not (penalty is None or callable(penalty)):
        raise InputError(f"penalty must be a function of the parameters; got {penalty!r}")
    return penalty and Penalty(penalty)
