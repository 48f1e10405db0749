"""The second moments of a window in which assets are missing on some days."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxvol.backends.lanes import when
from jaxvol.models.covariance.matrices import (
    Matrix,
    Vector,
    cholesky,
    definite,
    on_diagonal,
    outer,
    restricted,
    to_correlation,
    whiten,
)

Rows = Float[Array, "rows assets"]
Seen = Bool[Array, "rows assets"]

# A pair with this many shared days takes half of its correlation from them.
_FEW_DAYS = 3


def mean_squares(x: Rows, seen: Seen) -> Vector:
    """Over each asset's own days; 1 for an asset that has none."""
    counts = jnp.sum(seen, axis=0, dtype=x.dtype)
    return jnp.where(counts > 0, _ratio(jnp.sum(jnp.where(seen, x * x, 0), axis=0), counts), 1)


def second_moments(x: Rows, seen: Seen, gap_free: bool = False) -> Matrix:
    """The mean of x x', which gaps neither bias nor make indefinite.

    Each asset has the mean square of its own days, and two assets without gaps their usual moment.
    If the window is known to be `gap_free`, nothing is compiled for gaps.
    """
    x, present = jnp.where(seen, x, 0), jnp.any(seen, axis=0)
    days = jnp.any(seen, axis=1)
    missing = days[:, None] & present[None] & ~seen

    def with_gaps() -> Matrix:
        squares = mean_squares(x, seen)
        sd = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        return _correlations(x / sd[None], seen, missing) * outer(jnp.where(squares > 0, sd, 0))

    complete = _ratio(x.T @ x, jnp.sum(days, dtype=x.dtype))
    found = complete if gap_free else when(jnp.any(missing), with_gaps, complete)
    return restricted(found, present)


def _correlations(z: Rows, seen: Seen, missing: Seen) -> Matrix:
    """Those of each pair's shared days, as far as they agree with each other.

    They need not form a valid matrix, and are noisy where assets are many and days few. So the
    result starts from a matrix that is always valid, and goes towards them until some portfolio
    has lost the share days / (days + pairs) of its variance.
    """
    cells = seen.astype(z.dtype)
    shared, squares = cells.T @ cells, (z * z).T @ cells
    product = squares * squares.T
    pairwise = z.T @ z * lax.rsqrt(jnp.where(product > 0, product, 1))
    pairwise = jnp.where(on_diagonal(len(shared)), 0, pairwise)
    trust = jnp.where(on_diagonal(len(shared)), 0, shared / (shared + _FEW_DAYS))
    valid = definite(_filled_in(z, cells, missing, trust * pairwise))

    change, factor = trust * (pairwise - valid), cholesky(valid)
    relative = whiten(factor, whiten(factor, change).T)
    # The vector is held fixed, as the derivative of `eigh` is NaN where eigenvalues repeat.
    worst = jnp.linalg.eigh(lax.stop_gradient(relative))[1][:, 0]
    counts = jnp.sum(cells, axis=0)
    fewest = jnp.min(counts, where=counts > 0, initial=len(z))
    assets = jnp.sum(counts > 0, dtype=z.dtype)
    room = fewest / (fewest + assets * (assets - 1) / 2)
    return valid + change * room / jnp.maximum(-worst @ relative @ worst, room)


def _filled_in(z: Rows, cells: Rows, missing: Seen, links: Matrix) -> Matrix:
    """The correlations when each gap is predicted from the assets seen that day.

    An asset is regressed on one index of the others, weighted by `links`, which stays sound with
    fewer days than assets. What that leaves unexplained is added to its variance.
    """
    index = (z @ links) / (1 + cells @ links**2)
    slope = _ratio(jnp.sum(z * index, axis=0), jnp.sum(cells * index**2, axis=0))
    predicted = slope[None] * index
    residual = _ratio(jnp.sum(cells * (z - predicted) ** 2, axis=0), jnp.sum(cells, axis=0))
    filled = jnp.where(missing, predicted, z)
    moments = filled.T @ filled + jnp.diag(residual * jnp.sum(missing, axis=0, dtype=z.dtype))
    return to_correlation(restricted(moments, jnp.any(z != 0, axis=0)))


def _ratio(above: Array, below: Array) -> Array:
    return above / jnp.where(below > 0, below, 1)
