"""A traced function, with the arrays that it closes over made explicit."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core


class Traced:
    """`function(*arguments)` as a jaxpr of the `captured` arrays, then the arguments' leaves.

    NumPy constants stay inside, so that they can simplify the program. It holds no tracer itself.
    """

    def __init__(self, closed: Any, results: Any) -> None:
        # JAX 0.10 wraps a jaxpr to give it constants; later versions have one class for both.
        self.jaxpr = closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr
        self.known = [None if isinstance(c, Array) else c for c in closed.consts]
        self.inputs = [v.aval for v in closed.invars]
        self.captured = [
            v.aval for v, c in zip(closed.constvars, self.known, strict=True) if c is None
        ]
        self.results, self.tree = closed.out_avals, jax.tree.structure(results)

    def constants(self, captured: Sequence[Any], known: Callable[[Any], Any] = lambda c: c) -> list:
        remaining = iter(captured)
        return [next(remaining) if c is None else known(c) for c in self.known]

    def __call__(self, *operands: Any) -> list[Array]:
        count = len(self.captured)
        return jax.core.eval_jaxpr(self.jaxpr, self.constants(operands[:count]), *operands[count:])

    def digest_of_constants(self) -> str:
        """A lowered program's text may leave the large ones out."""
        digest = hashlib.sha256()
        for jaxpr, constants in self._parts():
            atoms = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
            for value in [*constants, *(x.val for x in atoms if isinstance(x, core.Literal))]:
                if np.ndim(value):
                    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
                    digest.update(
                        np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
                    )
        return digest.hexdigest()

    def _parts(self) -> Iterator[tuple[Any, list[Any]]]:
        waiting: list[Any] = [self]
        while waiting:
            part = waiting.pop()
            part = getattr(part, "traced", part)
            if isinstance(part, tuple):
                waiting += part
            elif isinstance(part, Traced) or hasattr(part, "eqns"):
                own = isinstance(part, Traced)
                jaxpr = part.jaxpr if own else part
                yield jaxpr, part.known if own else getattr(part, "consts", [])
                waiting += [x for equation in jaxpr.eqns for x in equation.params.values()]


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, list[Array]]:
    """Also returns the captured arrays. JAX remembers traces by function, so it gets a new one."""
    closed, results = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    return Traced(closed, results), [c for c in closed.consts if isinstance(c, Array)]
