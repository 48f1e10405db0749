"""What follows from declaring parameters: `fixed=`, and one vector without bounds."""

import abc
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvol.checks import one_of
from jaxvol.core import contract
from jaxvol.core.estimator import Estimator
from jaxvol.core.model import Model
from jaxvol.core.params import Layout, Parameter, Params
from jaxvol.core.tunable import Tuned, tunable
from jaxvol.core.vector import Unbounded, as_vector, at_scale
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss

Fixed = Mapping[str, float] | Sequence[tuple[str, float]] | None


def freeze(fixed: Fixed) -> tuple[tuple[str, Any], ...]:
    values = {name: tunable(name, value) for name, value in sorted(dict(fixed or {}).items())}
    return tuple((name, x if isinstance(x, Tuned) else float(x)) for name, x in values.items())


@explained(Estimator)
class Parametrised(Model):
    """A model whose parameters are a list of `Parameter`, of which any may be held fixed."""

    if TYPE_CHECKING:  # A subclass declares the field, at its own place among the arguments.

        @property
        def fixed(self) -> tuple[tuple[str, float], ...]: ...

    _plumbing: ClassVar[str] = "fixed_values fixed_vector layout traced_values with_tuned"

    @abc.abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The parameters of the recursion."""

    def constraints(self, params: Params) -> Sequence[Array]:
        """Smooth expressions that must not be negative."""
        return ()

    def rescale(self, params: Params, factor: Float[Array, ""]) -> Params:
        """The parameters of the same process with its returns multiplied by `factor`."""
        units = {p.name: p.units for p in self.layout(params).parameters if p.units}
        return params.replace(**{name: params[name] * factor**k for name, k in units.items()})

    def layout(self, inputs: Mapping[str, Array | np.ndarray]) -> Layout:
        """All the parameters, given these inputs or parameters by name."""
        return Layout(contract.declared(self))

    @property
    def fixed_values(self) -> dict[str, Any]:
        """The values of the parameters that are not estimated, by label."""
        return dict(self.fixed)

    @property
    def traced_values(self) -> dict[str, Array]:
        """The fixed values that are being traced, by label."""
        return {name: x.value for name, x in self.fixed_values.items() if isinstance(x, Tuned)}

    def with_tuned(self, layout: Layout, held: Any) -> Any:
        """The vector `held`, in the order of `layout`, with the `traced_values` in their places."""
        for name, value in self.traced_values.items():
            held = jnp.asarray(held).at[layout.labels.index(name)].set(value.astype(held.dtype))
        return held

    def fixed_vector(self, layout: Layout) -> Float[np.ndarray, " parameters"]:
        """The `fixed` values in the order of `layout`: NaN if free, and 0 if traced."""
        values = np.full(len(layout.labels), np.nan)
        lower, upper, units = (layout.each(key) for key in ("lower", "upper", "units"))
        for name, value in self.fixed_values.items():
            i = layout.labels.index(one_of("a fixed parameter", name, layout.labels))
            if isinstance(value, Tuned):
                values[i] = 0
                continue
            low, high = lower[i], upper[i]
            if units[i]:
                low, high = (0 if low >= 0 else -np.inf), np.inf
            if not (low <= value <= high and np.isfinite(value)):
                raise InputError(f"{name} must lie in [{low:g}, {high:g}]; it is fixed at {value}")
            values[i] = value
        return values

    def _free_count(self, inputs: Mapping[str, Any]) -> int:
        return int(np.isnan(self.fixed_vector(self.layout(inputs))).sum())

    def uses_optimizer(self, loss: Loss, given: Collection[str]) -> bool:
        has_regressors = any(name in given for name in self.known_ahead)
        return has_regressors or self._free_count({}) > 0

    def _check_fixed(self, free: float = np.nan) -> None:
        layout = self.layout({})
        values = np.nan_to_num(self.fixed_vector(layout), nan=free)
        if self.fixed and not self.traced_values:
            # With NaN for the `free` parameters, a constraint that involves one passes.
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                slack = contract.listed_constraints(self, layout.unflatten(jnp.asarray(values)))
            if any(np.any(np.asarray(x) < -1e-9) for x in slack):
                raise InputError(
                    f"the fixed values {dict(self.fixed)} break a constraint of "
                    f"{type(self).__name__}, such as persistence <= 1"
                )

    def _checked(self, params: Params, inputs: Inputs | None, *like: Any) -> Params:
        given = {name: x for name, x in (inputs or {}).items() if x is not None}
        dtype = jnp.result_type(*map(jnp.asarray, like), float)
        return contract.matching(self, self.layout(given), params, dtype)

    def to_vector(self, params: Params, *, scale: ArrayLike = 1.0) -> Float[Array, " free"]:
        params = self._checked(params, params, *params.values())
        own = at_scale(self, self.layout(params), scale, jax.tree.leaves(params)[0].dtype)
        return Unbounded(own.layout, own.constraints, own.free).vector(own.standardised(params))

    def from_vector(
        self, x: Float[Array, " free"], inputs: Inputs | None = None, *, scale: ArrayLike = 1.0
    ) -> Params:
        x = as_vector(self, x, self._free_count(inputs or {}))
        own = at_scale(self, self.layout(inputs or {}), scale, x.dtype)
        point = Unbounded(own.layout, own.constraints, own.free).point(x, own.pinned())
        return own.layout.unflatten(own.natural(point))
