"""What a joint model defines: a recursion for the covariance, or the variances, of x_t."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.backends.lanes import when
from jaxvol.core.contract import matching
from jaxvol.core.parametrised import Parametrised, freeze
from jaxvol.core.params import Params
from jaxvol.core.simulation import Expected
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

GAP_FREE = "gap_free"
# Sums of weights stay this far below 1, which keeps every intercept positive.
MARGIN = 1e-6
LEAST_OMEGA = 1e-8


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


class JointRecursion(Parametrised):
    """A subclass keeps a `memory`, which it starts, reads and moves on by one day.

    An asset that is constant, or has under 20 returns, in a window is left out of that window's
    model. `params.left_out` holds its `Status` code, and its forecasts are NaN.

    Args:
        fixed: Values, in the returns' units, of shared parameters that are not to be estimated, by
            their labels in `fit.common`.
    """

    fixed: tuple[tuple[str, float], ...] = eqx.field(
        static=True, default=(), converter=freeze, kw_only=True
    )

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

    def __check_init__(self) -> None:
        for label in sorted(set(self._absent) & set(dict(self.fixed))):
            raise InputError(f"{label} is not in this model, so it cannot be fixed")
        # Every coefficient adds to its budget, so fixed values must leave room for zeros.
        if self.fixed:
            self._check_fixed(free=0)

    def __repr__(self) -> str:
        fields = {name: x for name, x in vars(self).items() if name != "fixed"}
        fields |= {"fixed": dict(self.fixed)} if self.fixed else {}
        return f"{type(self).__name__}({', '.join(f'{k}={x!r}' for k, x in fields.items())})"

    # What each model defines.

    @abc.abstractmethod
    def budgets(self, setting: Setting | None) -> list[dict[str, Any]]:
        """The weights of each sum of coefficients that must stay below 1, in any window if None."""

    @abc.abstractmethod
    def initial(self, params: Params, setting: Setting, y: Array, inputs: Inputs) -> PyTree:
        """The memory on the first day of the window `y`."""

    @abc.abstractmethod
    def predict(self, params: Params, setting: Setting, memory: PyTree) -> Expected:
        """Today's forecast. It must be finite for assets that are left out too.

        Its 'known' is 0 for an asset whose entries are stand-ins, as on an AR mean's first days.
        """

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

    @property
    def _absent(self) -> list[str]:
        """The labels of entries that only fill out a matrix of coefficients."""
        return []

    @property
    def fixed_values(self) -> dict[str, Any]:
        return dict.fromkeys(self._absent, 0.0) | super().fixed_values

    def constraints(self, params: Params) -> list[Array]:
        sums = (sum(jnp.sum(w * params[k]) for k, w in x.items()) for x in self.budgets(None))
        return [jnp.asarray(1 - MARGIN - total) for total in sums]

    def completed(self, params: Params, dtype: Any) -> Params:
        """The parameters as arrays of the right shapes; a user may have written lists."""
        return matching(self, self.layout({}), params, dtype, self.other_parameters)

    @property
    def other_parameters(self) -> tuple[str, ...]:
        """The names of those that are estimated in an earlier step."""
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
