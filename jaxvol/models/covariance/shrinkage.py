"""Nonlinear shrinkage of a sample correlation matrix, for any ratio of assets to days."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.covariance.matrices import (
    Flags,
    Matrix,
    Vector,
    on_diagonal,
    restricted,
    to_correlation,
)

# A sample eigenvalue below this is rounding: a duplicate's, or one that the days cannot span.
_NULL = 1e-9
# The formula is noisy at the low end when the assets are about as many as the days.
_LEAST, _LEAST_WHEN_WIDE = 1e-4, 0.05


@jax.custom_jvp
def spectrum(matrix: Matrix) -> tuple[Vector, Matrix]:
    """`eigh`, with a derivative that leaves out rotations among equal eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@spectrum.defjvp
def _spectrum_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple:
    values, vectors = spectrum(*primals)
    change = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > _NULL
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0) * change
    return (values, vectors), (jnp.diagonal(change), vectors @ turn)


def shrunk_spectrum(moments: Matrix, days: Array, usable: Flags) -> tuple[Vector, Matrix]:
    """Ledoit and Wolf's (2022) quadratic-inverse shrinkage of the correlations of `moments`.

    The vectors are the sample's, with the leading one last. Those of assets that are not `usable`
    come first, with the value 1.
    """
    dtype = moments.dtype
    correlation = to_correlation(restricted(moments, usable))
    values, vectors = spectrum(jnp.where(on_diagonal(len(usable)) & ~usable[None], -1, correlation))
    assets, days = jnp.maximum(jnp.sum(usable, dtype=dtype), 1), jnp.maximum(days, 1).astype(dtype)
    rank = jnp.arange(len(values), 0, -1, dtype=dtype)
    inside = values > -0.5
    spanned = (values > _NULL) & (rank <= days)
    ratio = assets / days

    inverse = 1 / jnp.where(spanned, values, 1)
    share = spanned.astype(dtype) / jnp.maximum(jnp.sum(spanned, dtype=dtype), 1)
    width = (jnp.minimum(ratio, 1 / ratio) ** 2 / assets) ** 0.35 * inverse[:, None]
    gaps = inverse[:, None] - inverse[None]
    kernel = (share * inverse)[:, None] / (gaps**2 + width**2)
    real, imaginary = jnp.sum(kernel * gaps, axis=0), jnp.sum(kernel * width, axis=0)
    c = jnp.minimum(ratio, 1)
    size = (1 - c + c * real) ** 2 + (c * imaginary) ** 2
    shrunk = 1 / (inverse * jnp.where(spanned, size, 1))
    unseen = jnp.where(ratio > 1, 1 / jnp.where(ratio > 1, (ratio - 1) * (share @ inverse), 1), 0)
    shrunk = jnp.maximum(jnp.where(spanned, shrunk, unseen), _LEAST + _LEAST_WHEN_WIDE * c**2)
    shrunk = jnp.where(inside, shrunk, 0)
    total = jnp.sum(shrunk)
    return jnp.where(inside, shrunk * assets / jnp.where(total > 0, total, 1), 1), vectors


def recomposed(values: Vector, vectors: Matrix) -> Matrix:
    matrix = (vectors * values[None]) @ vectors.T
    return (matrix + matrix.T) / 2


def shrunk_correlation(moments: Matrix, days: Array, usable: Flags) -> Matrix:
    return to_correlation(restricted(recomposed(*shrunk_spectrum(moments, days, usable)), usable))
