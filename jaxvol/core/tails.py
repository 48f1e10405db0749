"""Lower tails of the standardised distributions. In NumPy, because JAX has no inverse t."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def lower_tail(dist: str, level: float, **shape: Any) -> tuple[Any, Any]:
    """The quantile at `level`, which is below 1/2, and the mean below that quantile."""
    quantile, partial_mean = _TAILS[dist](
        level, **{k: np.asarray(x, float) for k, x in shape.items()}
    )
    return quantile, partial_mean / level


# Each of these gives the quantile q and E[z 1(z < q)].
def _normal_tail(level: float) -> tuple[Any, Any]:
    quantile = special.ndtri(level)
    return quantile, -np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi)


def _t_tail(level: Any, nu: np.ndarray) -> tuple[Any, Any]:
    t, scale = special.stdtrit(nu, level), np.sqrt(1 - 2 / nu)
    density = (1 + t**2 / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(nu / 2, 0.5))
    return scale * t, -scale * density * (nu + t**2) / (nu - 1)


def _skewt_tail(level: float, nu: np.ndarray, skew: np.ndarray) -> tuple[Any, Any]:
    absolute_mean = -2 * _t_tail(0.5, nu)[1]
    mean = absolute_mean * (skew - 1 / skew)
    sd = np.sqrt(skew**2 + skew**-2 - 1 - mean**2)
    left_mass = 1 / (1 + skew**2)
    left = level < left_mass
    # Each half is a scaled t. Past the mode, subtract the upper tail from the whole mean.
    q, partial = _t_tail(np.where(left, level / left_mass, (1 - level) / (1 - left_mass)) / 2, nu)
    quantile = np.where(left, q / skew, -q * skew)
    below = np.where(
        left, 2 * left_mass * partial / skew, mean + 2 * (1 - left_mass) * partial * skew
    )
    return (quantile - mean) / sd, (below - level * mean) / sd


def _hansen_tail(level: float, nu: np.ndarray, skew: np.ndarray) -> tuple[Any, Any]:
    return _skewt_tail(level, nu, np.sqrt((1 + skew) / (1 - skew)))


def _ged_tail(level: float, nu: np.ndarray) -> tuple[Any, Any]:
    scale = np.exp((special.gammaln(1 / nu) - special.gammaln(3 / nu)) / 2)
    power = special.gammainccinv(1 / nu, 2 * level)
    absolute_mean = scale * np.exp(special.gammaln(2 / nu) - special.gammaln(1 / nu))
    return -scale * power ** (1 / nu), -absolute_mean * special.gammaincc(2 / nu, power) / 2


_TAILS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "normal": _normal_tail,
    "t": _t_tail,
    "skewt": _skewt_tail,
    "hansen": _hansen_tail,
    "ged": _ged_tail,
}
SHAPES = {name: tuple(inspect.signature(tail).parameters)[1:] for name, tail in _TAILS.items()}
"""The names of each distribution's parameters."""
