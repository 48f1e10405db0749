"""Which of a model's parameters and arrays are shared, and how a pooled `Params` is laid out."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxvol.core.params import Layout, Params
from jaxvol.core.variance.model import VarianceModel
from jaxvol.errors import InputError

STATUS = "asset_status"


def _arrays(field: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(field) if eqx.is_inexact_array(x)]


def _refilled(field: Any, weights: Array) -> Any:
    arrays, rest = eqx.partition(field, eqx.is_inexact_array)
    old, tree = jax.tree.flatten(arrays)
    parts = jnp.split(jnp.asarray(weights), np.cumsum([x.size for x in old])[:-1])
    new = [part.reshape(x.shape) for part, x in zip(parts, old, strict=True)]
    return eqx.combine(jax.tree.unflatten(tree, new), rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Sharing:
    """A shared field that holds arrays appears among the parameters as one vector of *weights*."""

    model: VarianceModel
    share: Sequence[str]

    def check(self) -> None:
        regressors = [name for name in self.model.accepts(None) if name.startswith("x_")]
        names = self.model.layout(dict.fromkeys(regressors, np.zeros(1))).names
        fields = [
            f.name for f in dataclasses.fields(self.model) if _arrays(getattr(self.model, f.name))
        ]
        if unknown := [name for name in self.share if name not in (*names, *fields)]:
            also = f", and the arrays in {', '.join(fields)}" if fields else ""
            raise InputError(
                f"{type(self.model).__name__} has no {unknown[0]!r} to share; it has the "
                f"parameters {', '.join(names)}{also}"
            )
        if both := set(self.share) & set(names) & set(fields):
            raise InputError(f"{both.pop()!r} names both a parameter and a field; rename one")
        if not self.share:
            raise InputError("share is empty; without anything to share, fit the model itself")

    @property
    def fields(self) -> list[str]:
        return [name for name in self.share if _arrays(vars(self.model).get(name))]

    def mask(self, layout: Layout) -> Bool[np.ndarray, " parameters"]:
        if absent := set(self.share) - {*layout.names, *self.fields}:
            raise InputError(f"{(name := absent.pop())} is to be shared, but {name}= was not given")
        return np.concatenate(
            [np.full(len(p.labels), p.name in self.share) for p in layout.parameters]
        )

    def first_weights(self, dtype: Any) -> Float[Array, " weights"]:
        arrays = [x for name in self.fields for x in _arrays(getattr(self.model, name))]
        return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in arrays)])

    def by_field(self, weights: Array) -> dict[str, Array]:
        sizes = [sum(x.size for x in _arrays(getattr(self.model, name))) for name in self.fields]
        return dict(zip(self.fields, jnp.split(weights, np.cumsum(sizes, dtype=int)), strict=False))

    def weights_of(self, params: Params, dtype: Any) -> Float[Array, " weights"]:
        return jnp.concatenate([jnp.zeros(0, dtype), *(params[name] for name in self.fields)])

    def trained(self, weights: Any) -> VarianceModel:
        """The model, with its shared arrays taken from the `weights` of each field."""
        new = [_refilled(getattr(self.model, name), weights[name]) for name in self.fields]
        if not new:
            return self.model
        return eqx.tree_at(lambda m: [getattr(m, name) for name in self.fields], self.model, new)

    def joined(self, by_asset: Params, weights: Array) -> Params:
        """From parameters that all have an asset axis, on which the shared ones are constant."""
        own = {name: x[0] if name in self.share else x for name, x in by_asset.items()}
        return Params(**own, **self.by_field(weights))

    def by_asset(self, params: Params, assets: int) -> Params:
        """The inverse of `joined`, without the weights."""
        kept = {k: jnp.asarray(x) for k, x in params.items() if k not in (*self.fields, STATUS)}
        for name, x in kept.items():
            if name not in self.share and x.shape[:1] != (assets,):
                raise InputError(
                    f"{name} is not shared, so it needs a leading entry for each of the {assets} "
                    f"assets; got the shape {x.shape}"
                )
        shared = {
            k: jnp.broadcast_to(x, (assets, *x.shape)) for k, x in kept.items() if k in self.share
        }
        return Params(**kept | shared)

    def assets_in(self, params: Params) -> int:
        own = [np.shape(x)[:1] for name, x in params.items() if name not in self.share]
        if not (own and own[0]):
            raise InputError(
                f"no parameter has an axis of assets to count; add {STATUS}=jnp.zeros(assets)"
            )
        return own[0][0]

    def each(self, function: Callable[..., PyTree], params: Params, *arguments: PyTree) -> PyTree:
        """`function(model, params, *arguments)` of each asset. Assets are on the first axis."""
        leaves, model = jax.tree.leaves(arguments), self.trained(params)
        own = self.by_asset(params, len(leaves[0]) if leaves else self.assets_in(params))
        return jax.vmap(lambda *one: function(model, *one))(own, *arguments)
