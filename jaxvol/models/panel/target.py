"""The correlations of `PanelCovariance`: a shrunk target, and the pull of recent days on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxvol.core.windows import Inputs
from jaxvol.models.covariance.gaps import Rows, Seen, second_moments
from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    definite,
    diagonal,
    outer,
    restricted,
    to_correlation,
)
from jaxvol.models.covariance.shrinkage import recomposed, shrunk_spectrum, spectrum

_FACTORS = 20
# An asset with fewer days is related to the others through the leading factor alone.
_ESTABLISHED_DAYS = 60
# Its loading on that factor starts at the panel's mean, which counts as this many days.
_PRIOR_DAYS = 20
# One jump says little about a correlation.
_LARGEST = 5.0


def standardised(y: Array, variance: Array, mask: Array) -> tuple[Array, Array]:
    """The residuals, and where there is one."""
    seen = mask & ~jnp.isnan(variance)
    z = jnp.where(seen, y, 0) * lax.rsqrt(jnp.where(seen, variance, 1))
    return jnp.clip(z, -_LARGEST, _LARGEST), seen


def established(z: Rows, seen: Seen) -> Flags:
    days = jnp.sum(jnp.any(seen, axis=1), dtype=jnp.int32)
    enough = jnp.sum(seen, axis=0, dtype=jnp.int32) >= jnp.minimum(_ESTABLISHED_DAYS, days // 2)
    return enough & jnp.any(z != 0, axis=0)


class Target(NamedTuple):
    matrix: Matrix
    factors: Float[Array, "assets factors"]
    """Portfolios that are uncorrelated under the matrix, with the leading one last."""
    loadings: Float[Array, "assets factors"]
    """Each asset's regression on them."""
    sizes: Float[Array, " factors"]
    """Their variances, as multiples of the largest that is not among them."""

    @classmethod
    def of_window(cls, z: Rows, seen: Seen, inputs: Inputs) -> "Target":
        if "target_correlation" in inputs:
            return cls._of(*spectrum(inputs["target_correlation"]), jnp.ones(z.shape[1], bool))
        old = established(z, seen)
        days = jnp.sum(jnp.any(seen, axis=1))
        own = cls.shrunk(second_moments(z, seen & old[None]), days, old)
        return own._with_newcomers(z, seen, old)

    @classmethod
    def shrunk(cls, moments: Matrix, days: Array, usable: Flags) -> "Target":
        return cls._of(*shrunk_spectrum(moments, days, usable), usable)

    @classmethod
    def _of(cls, values: Vector, vectors: Matrix, usable: Flags) -> "Target":
        base = jnp.maximum(values[-_FACTORS - 1], 1) if len(values) > _FACTORS else 1.0
        factors = jnp.where(usable[:, None], vectors[:, -_FACTORS:], 0)
        sizes = jnp.maximum(values[-_FACTORS:] / base, 1)
        return cls(restricted(recomposed(values, vectors), usable), factors, factors, sizes)

    def _with_newcomers(self, z: Rows, seen: Seen, old: Flags) -> "Target":
        """This also covers the assets that list after the window."""
        leading = self.factors[:, -1]
        covariance = self.matrix @ leading
        variance = jnp.where(jnp.any(old), leading @ covariance, 1)
        known = covariance * lax.rsqrt(variance)
        usual = jnp.sum(known) / jnp.maximum(jnp.sum(old, dtype=z.dtype), 1)
        # In a narrow panel much of an asset's loading is the asset itself.
        usual *= jnp.clip(1 - 1 / variance, 0, 1)

        factor = self.filled(z, seen & old[None])[0] @ leading * lax.rsqrt(variance)
        squares = (factor**2 @ seen.astype(z.dtype) + _PRIOR_DAYS) * (
            jnp.sum(z * z, axis=0) + _PRIOR_DAYS
        )
        loading = jnp.clip((factor @ z + _PRIOR_DAYS * usual) * lax.rsqrt(squares), -0.95, 0.95)
        every = jnp.where(old, known, loading)
        implied = outer(every) + jnp.diag(1 - every**2)
        matrix = jnp.where(old[:, None] & old[None], self.matrix, implied)
        loadings = self.factors.at[:, -1].set(every * lax.rsqrt(variance))
        return self._replace(matrix=matrix, loadings=loadings)

    def filled(
        self, z: Float[Array, "*rows assets"], seen: Bool[Array, "*rows assets"]
    ) -> tuple[Array, Array]:
        """`z` with each gap predicted from the leading factor, and the variance that this misses.

        A full regression on the assets seen would cost a factorisation on every day with a gap.
        """
        index = jnp.where(seen, jnp.broadcast_to(self.factors[:, -1], z.shape), 0)
        covariance = index @ self.matrix
        variance = jnp.sum(index * covariance, axis=-1, keepdims=True)
        slope = covariance / jnp.where(variance > 1e-12, variance, 1)
        predicted = slope * jnp.sum(index * z, axis=-1, keepdims=True)
        missed = jnp.broadcast_to(diagonal(self.matrix), z.shape) - slope * covariance
        return jnp.where(seen, z, predicted), jnp.where(seen, 0, missed)

    def pull(self, excess: Matrix, share: Array) -> Matrix:
        """A excess A', where A lets a `share` through, and more along the leading factors.

        A factor that is k times as large as the rest has k times their odds. No share reaches 1,
        so the target plus this stays positive definite.
        """
        rest = jnp.sqrt(share)
        extra = jnp.sqrt(share * self.sizes / (1 - share + share * self.sizes)) - rest
        scaled, along = self.loadings * extra[None], excess @ self.factors
        half = scaled @ (rest * along + scaled @ (self.factors.T @ along) / 2).T
        return share * excess + half + half.T

    def correlation(self, excess: Matrix, share: Array) -> Matrix:
        """`excess` is the exponential average of z z' less the target."""
        return definite(to_correlation(self.matrix + self.pull(excess, share)))
