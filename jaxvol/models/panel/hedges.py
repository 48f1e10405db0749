"""Portfolios that hardly move, such as one share class against another.

A fund against its members is another. Correlations of standardised returns cannot keep these ties,
as a small change in one variance undoes them. Yet an optimiser acts on just such directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvol.backends.lanes import when
from jaxvol.models.covariance.gaps import Rows, Seen
from jaxvol.models.covariance.matrices import (
    Matrix,
    Vector,
    definite,
    diagonal,
    inverted,
    on_diagonal,
    outer,
    restricted,
    to_correlation,
)
from jaxvol.models.covariance.shrinkage import spectrum

_MOST = 12
# A hedge has under this share of the least variance that unrelated assets would show by chance.
_TIGHT = 0.1
# A leg may be dropped if its weight is within this many standard errors of zero.
_CHANCE = 4.0
# They are sought in the last days, so many an asset, among assets that traded on most of them.
_FEWEST_DAYS, _DAYS_FOR_EACH, _REGULAR = 250, 5, 0.9
# Their variance is mostly that of the last weeks, and for the rest that of those days.
_DECAY, _RECENT = 0.5 ** (1 / 20), 0.9
# No hedge is taken to be tighter than this, so that duplicates leave the matrix well conditioned.
_LEAST = 1e-6
# Each of two share classes is half of their hedge. An asset with more is made up of the others.
_FUND = 0.55


class Hedges(NamedTuple):
    """The tightest portfolios of a window. Columns that are not needed are zero."""

    directions: Float[Array, "assets hedges"]
    """Nearly orthonormal weights on the returns divided by `scale`."""
    scale: Vector
    usual: Float[Array, "hedges hedges"]
    """The covariance of their returns."""
    excess: Float[Array, "hedges hedges"]
    """The exponential average of the products of their returns, less `usual`."""

    @classmethod
    def none(cls, like: Vector) -> "Hedges":
        count = min(len(like), _MOST)
        zeros = jnp.zeros((count, count), like.dtype)
        return cls(jnp.zeros((len(like), count), like.dtype), jnp.ones_like(like), zeros, zeros)

    @classmethod
    def of_window(cls, y: Rows, seen: Seen) -> "Hedges":
        traded = jnp.any(seen, axis=1)
        wanted = _DAYS_FOR_EACH * jnp.sum(jnp.any(seen, axis=0), dtype=y.dtype)
        late = traded & (_ages(traded.astype(y.dtype)) < jnp.maximum(wanted, _FEWEST_DAYS))
        moves = late.astype(y.dtype) @ jnp.where(seen, jnp.abs(y), 0)
        counts = late.astype(y.dtype) @ seen.astype(y.dtype)
        # Against the fullest asset's count, its weekends would be gaps of all the rest.
        typical = jnp.sum(counts**2) / jnp.maximum(jnp.sum(counts), 1)
        regular = (counts >= _REGULAR * typical) & (moves > 0)
        whole = late & jnp.all(seen | ~regular[None], axis=1)
        assets = jnp.maximum(jnp.sum(regular, dtype=y.dtype), 1)
        days = jnp.maximum(jnp.sum(whole, dtype=y.dtype), 1)

        scale = jnp.where(regular, moves, 1) / jnp.where(regular, counts, 1)
        x = jnp.where(whole[:, None] & regular[None], y / scale[None], 0)
        # Wild days are scaled down whole, as cutting one return would break what ties it to others.
        x *= lax.rsqrt(jnp.maximum(jnp.sum(x * x, axis=1) / (4 * assets), 1))[:, None]
        squares = jnp.sum(x * x, axis=0)
        size = jnp.sqrt(jnp.where(squares > 0, squares / days, 1))
        correlation = restricted(x.T @ x / (days * outer(size)), squares > 0)
        directions, variances = _tightest(correlation, days, assets / days)
        usual = jnp.diag(variances)
        directions = jnp.where(regular[:, None], directions, 0)
        return cls(directions, scale * size, usual, jnp.zeros_like(usual))

    def after(self, y: Rows, seen: Seen) -> "Hedges":
        """Take in some rows. One in which a leg of a hedge is missing changes nothing."""
        moves = jnp.where(seen, y / self.scale[None], 0) @ self.directions
        moves = jnp.clip(moves, -1, 1)  # A bad price in one leg then fades within months.
        missing = (~seen).astype(y.dtype) @ jnp.sum(self.directions**2, axis=1)
        counts = (missing <= jnp.trace(self.usual) + _LEAST).astype(y.dtype)
        weights = counts * (1 - _DECAY) * _DECAY ** _ages(counts)
        news = (moves.T * weights[None]) @ moves - jnp.sum(weights) * (self.usual + self.excess)
        return self._replace(excess=self.excess + news)

    def kept(self, correlation: Matrix, sd: Vector) -> tuple[Matrix, Vector]:
        """The correlations and deviations with which the hedges have their own variance."""
        is_used = jnp.any(self.directions != 0, axis=0)
        return when(
            jnp.any(is_used), lambda: self._kept(correlation, sd, is_used), (correlation, sd)
        )

    def _kept(self, correlation: Matrix, sd: Vector, is_used: Array) -> tuple[Matrix, Vector]:
        """Take the hedges' implied moves out of their main legs, and put their own moves in."""
        legs, part = self.directions * (sd / self.scale)[:, None], jnp.sum(self.directions**2, 1)
        give = legs * part[:, None]
        shares = give @ inverted(restricted(legs.T @ give, is_used))[0]
        own = self.usual + _RECENT * self.excess + _LEAST * on_diagonal(len(is_used))
        with_legs = correlation @ legs
        half = shares @ (shares @ (legs.T @ with_legs + own) / 2 - with_legs).T
        moved = correlation + half + half.T
        # A fund takes the variance that its members imply. Its own forecast may be more than they
        # could reach even with correlations of 1, as it was in March 2020.
        sd = jnp.where(part > _FUND, sd * jnp.sqrt(diagonal(moved)), sd)
        return definite(to_correlation(moved)), sd


def _tightest(correlation: Matrix, days: Array, ratio: Array) -> tuple[Array, Array]:
    """The hedges' weights, and the variance to expect of each. `ratio` is of assets to days."""
    values, vectors = spectrum(correlation)
    # Marchenko and Pastur's lower edge. With nearly as many assets as days it says nothing.
    values, ratio = jnp.maximum(values, 0), jnp.minimum(ratio, 0.8)
    is_tight = (values < _TIGHT * (1 - jnp.sqrt(ratio)) ** 2) & (ratio < 0.8)
    errors = vectors**2 @ jnp.where(is_tight, 0, 1 / jnp.maximum(values, _LEAST)) / days
    values, full, is_tight = values[:_MOST], vectors[:, :_MOST], is_tight[:_MOST]
    plain = jnp.where(full**2 > _CHANCE**2 * errors[:, None] * values[None], full, 0)
    # A portfolio that was chosen for its small variance has more on other days. Without the legs
    # that chance gave it, it may have less.
    of_full, of_plain = values / (1 - ratio) ** 2, jnp.sum(plain * (correlation @ plain), axis=0)
    is_plain = of_plain < of_full * jnp.sum(plain**2, axis=0)
    return (
        jnp.where(is_tight[None], jnp.where(is_plain[None], plain, full), 0),
        jnp.where(is_tight, jnp.where(is_plain, of_plain, of_full), 0),
    )


def _ages(counts: Float[Array, " rows"]) -> Array:
    """How many rows that count come after each."""
    return jnp.sum(counts) - jnp.cumsum(counts)
