"""What a joint model defines: a recursion for the covariance, or the variances, of x_t."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.backends.lanes import when
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.covariance.criteria import daily_loss, rescaled
from jaxvol.models.covariance.gaps import second_moments
from jaxvol.models.covariance.matrices import (
    WIDE,
    Flags,
    Matrix,
    Vector,
    definite,
    outer,
    products_given,
    restricted,
)
from jaxvol.solvers.minimize import Loss

Expected = dict[str, Array]
"""What is forecast for one day: 'variance', and perhaps 'covariance', 'mean' and more.

'known' is 0 for an asset whose entries are stand-ins, as on the first days of an AR mean.
"""


GAP_FREE = "gap_free"


class Setting(NamedTuple):
    """What a recursion takes from its window whatever the parameters."""

    usable: Flags
    level: Array
    """The mean of x x', or of x^2 for a recursion of variances."""
    first: Array
    """The same quantity on the first day."""
    weights: Any = None
    """(stages, assets, assets)."""
    gap_free: Any = None
    """Not None if the host has seen that no asset misses a day on which another trades."""

    def products(self, x: Vector, seen: Flags, with_gaps: Callable[[], Matrix]) -> Matrix:
        """x x', or `with_gaps()` on a day when only some of the assets trade."""
        products = outer(jnp.where(seen, x, 0))
        if self.gap_free is not None:
            return products
        return when(jnp.any(self.usable & ~seen) & jnp.any(seen), with_gaps, products)

    def expected_products(self, x: Vector, seen: Flags, moments: Callable[[], Matrix]) -> Matrix:
        """x x', or on a day with gaps its expectation under the semi-definite `moments()`.

        Filling each gap with its forecast would be simpler, but can make the result indefinite.
        """
        return self.products(
            x, seen, lambda: products_given(x, seen, definite(restricted(moments(), self.usable)))
        )


class JointRecursion(Model):
    """A subclass keeps a `memory`, which it starts, reads and moves on by one day.

    An asset that is constant, or has under 20 returns, in a window is left out of that window's
    model. `params.left_out` holds its `Status` code, and its forecasts are NaN.
    """

    joint: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    chain: ClassVar[int] = 8
    hidden: ClassVar[tuple[str, ...]] = ("left_out",)
    constants: ClassVar[tuple[str, ...]] = ("target_covariance", "first_covariance")
    methods: ClassVar[tuple[str, ...]] = ("analytic", "simulation")
    needs_more_days_than_assets: ClassVar[bool] = True
    burn_in: ClassVar[int] = 500
    # From this many assets on, a gradient in reverse mode repays compiling a second pass.
    _backwards_from: ClassVar[float] = math.inf

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"

    # What each model defines.

    @abc.abstractmethod
    def free_entries(self) -> dict[str, np.ndarray]:
        """For each shared coefficient, a boolean array of its shape that marks the free entries."""

    @abc.abstractmethod
    def starts(self) -> list[dict[str, Any]]:
        """Starting values, for returns of unit variance."""

    @abc.abstractmethod
    def budgets(self, setting: Setting) -> list[dict[str, Any]]:
        """Each gives the weights of a sum of coefficients that must stay below 1."""

    @abc.abstractmethod
    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> PyTree:
        """The memory on the first day of the window `y`."""

    @abc.abstractmethod
    def predict(self, params: Params, setting: Setting, memory: PyTree) -> Expected:
        """Today's forecast. It must be finite for assets that are left out too."""

    @abc.abstractmethod
    def absorb(
        self, params: Params, setting: Setting, memory: PyTree, y: Vector, seen: Flags
    ) -> PyTree:
        """Tomorrow's memory, given today's returns."""

    @abc.abstractmethod
    def drift(self, params: Params, setting: Setting, memory: PyTree) -> PyTree:
        """Tomorrow's memory if today's shocks are as expected."""

    def setting(self, params: Params, y: Array, inputs: Inputs) -> Setting:
        usable, seen = usable_cells(params, y, inputs["mask"])
        if (level := inputs.get("target_covariance")) is None:
            level = self.moments(y, seen, GAP_FREE in inputs)
        first = inputs.get("first_covariance", level)
        return Setting(
            usable, level.astype(y.dtype), first.astype(y.dtype), None, inputs.get(GAP_FREE)
        )

    def moments(self, y: Array, seen: Array, gap_free: bool = False) -> Array:
        """The window's mean of x x'. A model that reads only its diagonal may skip the rest."""
        return second_moments(y, seen, gap_free)

    def completed(self, params: Params, dtype: Any) -> Params:
        """The parameters as arrays of the right shapes; a user may have written lists."""
        fields = {name: jnp.asarray(value, dtype) for name, value in params.items()}
        free_entries = self.free_entries()
        if unknown := set(fields) - {*free_entries, *self.other_parameters, "left_out"}:
            raise InputError(
                f"{self!r} has no parameter {sorted(unknown)}; it has {list(free_entries)}"
            )
        for name, free in free_entries.items():
            if name not in fields or fields[name].size != free.size:
                raise InputError(f"{self!r} needs the parameter {name} with the shape {free.shape}")
            fields[name] = fields[name].reshape(free.shape)
        return Params(**fields)

    @property
    def other_parameters(self) -> tuple[str, ...]:
        """The names of parameters that have no slot, being fixed or estimated elsewhere."""
        return ()

    @staticmethod
    def spread(expected: Expected) -> Array:
        return expected.get("covariance", expected["variance"])

    def begin(self, params: Params, y: Array, inputs: Inputs) -> tuple[Setting, PyTree]:
        params = self.completed(params, y.dtype)
        setting = self.setting(params, y, inputs)
        return setting, self.initial(params, setting, y, inputs)

    def daily_losses(self, params: Params, y: Array, inputs: Inputs, loss: Loss) -> Array:
        """Each row's loss, and 0 for a row that does not count.

        A model of standardised returns is scored on those times `inputs["scale"]`, if given.
        """
        setting, memory = self.begin(params, y, inputs)
        params, seen = self.completed(params, y.dtype), inputs["mask"] & setting.usable[None]

        def score(memory: PyTree, y: Vector, seen: Flags, weight: Any, scale: Any) -> Array:
            expected = self.predict(params, setting, memory)
            x = (y - expected.get("mean", 0)) * (1 if scale is None else scale)
            spread = rescaled(self.spread(expected), scale)
            return daily_loss(loss, spread, x, seen & (expected.get("known", 1) > 0), weight)

        def day(memory: PyTree, row: tuple) -> tuple[PyTree, Array]:
            observed = jnp.any(row[1])
            moved = self.absorb(params, setting, memory, *row[:2])
            moved = jax.tree.map(lambda new, old: jnp.where(observed, new, old), moved, memory)
            if y.shape[1] < 2 * WIDE:
                return moved, score(memory, *row)
            return moved, when(observed, lambda: score(memory, *row), jnp.zeros((), y.dtype))

        # Reverse-mode differentiation then stores one memory a day, not every intermediate matrix.
        step = jax.checkpoint(day) if y.shape[1] >= WIDE else day
        rows = (y, seen, inputs.get("sample_weight"), inputs.get("scale"))
        return jnp.where(self._counted(seen), lax.scan(step, memory, rows)[1], 0)

    def _counted(self, seen: Array) -> Array:
        observed = jnp.any(seen, axis=1)
        return observed & (jnp.cumsum(observed) > self.presample_rows)


def usable_cells(params: Params, y: Array, mask: Array) -> tuple[Flags, Array]:
    """The assets in the model, and their returns."""
    usable = jnp.any(mask, axis=0)
    if "left_out" in params:
        usable &= jnp.asarray(params.left_out) == 0
    return usable, mask & usable[None]
