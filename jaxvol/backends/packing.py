"""A tree as one vector for each dtype.

XLA spends time on every array that a loop touches, and compiles kernels for every output.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """It has no leaves, so a kernel may return it beside its vectors."""

    tree: Any
    forms: tuple[tuple[str, tuple[int, ...]], ...]
    """Each leaf's dtype and shape."""

    @classmethod
    def of(cls, like: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(like)
        return cls(tree, tuple((x.dtype.name, x.shape) for x in leaves))

    def shapes(self) -> PyTree:
        leaves = [jax.ShapeDtypeStruct(shape, name) for name, shape in self.forms]
        return jax.tree.unflatten(self.tree, leaves)

    def sizes(self) -> dict[str, int]:
        sizes: Counter[str] = Counter()
        for name, shape in self.forms:
            sizes[name] += math.prod(shape)
        return dict(sizes)

    def pack(self, tree: PyTree) -> dict[str, Array]:
        parts: dict[str, list[Array]] = {}
        for (name, _), leaf in zip(self.forms, jax.tree.leaves(tree), strict=True):
            parts.setdefault(name, []).append(lax.reshape(leaf, [np.size(leaf)]))
        return {name: lax.concatenate(own, 0) for name, own in parts.items()}

    def unpack(self, vectors: Mapping[str, Any]) -> PyTree:
        """From the last axis of JAX or NumPy arrays."""
        leaves, taken = [], Counter[str]()
        for name, shape in self.forms:
            first, taken[name] = taken[name], taken[name] + math.prod(shape)
            own = vectors[name][..., first : taken[name]]
            leaves.append(own.reshape((*own.shape[:-1], *shape)))
        return jax.tree.unflatten(self.tree, leaves)
