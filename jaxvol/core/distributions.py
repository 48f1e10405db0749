"""Distributions of standardised shocks: mean 0 and variance 1."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.core.params import Parameter, Params

LOG_2PI = math.log(2 * math.pi)


class Distribution(abc.ABC):
    """Methods take a model's parameters and read their own fields from them."""

    parameters: tuple[Parameter, ...] = ()

    @abc.abstractmethod
    def log_density(self, params: Params, z: Array) -> Array: ...

    @abc.abstractmethod
    def sample(self, params: Params, key: Array, shape: tuple[int, ...], dtype: Any) -> Array: ...

    def log_density_of(self, params: Params, shock: Array, precision: Array) -> Array:
        """At the shock times the root of the precision."""
        return self.log_density(params, shock * jnp.sqrt(precision))

    def downside_share(self, params: Params) -> Array | float:
        """E[z^2 1(z < 0)]."""
        return 0.5

    def half_moments(self, params: Params, power: Array) -> tuple[Array, Array]:
        """E[|z|^power 1(z < 0)] and E[z^power 1(z > 0)], by double-exponential quadrature."""
        reach = 6.0 if jnp.finfo(power.dtype).bits == 64 else 4.0
        grid = np.linspace(-4.0, reach, 2001)
        log_z = jnp.asarray(np.sinh(grid), power.dtype)
        log_weight = jnp.asarray(np.log(np.cosh(grid) * (grid[1] - grid[0])), power.dtype)

        def side(sign: int) -> Array:
            density = self.log_density(params, sign * jnp.exp(log_z))
            return jnp.sum(jnp.exp(density + (power + 1) * log_z + log_weight))

        return side(-1), side(1)


class Normal(Distribution):
    def log_density(self, params: Params, z: Array) -> Array:
        return -(LOG_2PI + z * z) / 2

    def sample(self, params: Params, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        return jax.random.normal(key, shape, dtype)


class StudentT(Distribution):
    parameters: tuple[Parameter, ...] = (
        Parameter("nu", 7.0, 2.05, 500.0, reciprocal=True, when_stale=(500.0, 500.0)),
    )

    def log_density(self, params: Params, z: Array) -> Array:
        return _t_log_density(params.nu, z * z)

    def log_density_of(self, params: Params, shock: Array, precision: Array) -> Array:
        """Without the root, which with its derivative would take a quarter of a pass."""
        return _t_log_density(params.nu, shock * shock * precision)

    def sample(self, params: Params, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        # Bailey's polar formula needs no rejection loop, and is differentiable in nu.
        u, v = jax.random.uniform(key, (2, *shape), dtype)
        radius = jnp.sqrt((params.nu - 2) * jnp.expm1(-2 * jnp.log1p(-u) / params.nu))
        return radius * jnp.cos(2 * math.pi * v)

    def half_moments(self, params: Params, power: Array) -> tuple[Array, Array]:
        down, up = super().half_moments(params, power)
        return jnp.where(power < params.nu, down, jnp.inf), jnp.where(
            power < params.nu, up, jnp.inf
        )


class SkewedT(StudentT):
    """Fernandez and Steel's: the halves of a t stretched by `skew` and 1/`skew`."""

    parameters = (*StudentT.parameters, Parameter("skew", 1.0, 0.1, 10.0, when_stale=(1.0, 1.0)))

    log_density_of = Distribution.log_density_of

    def stretch(self, params: Params) -> Array:
        """The factor of the upper half."""
        return params.skew

    def log_density(self, params: Params, z: Array) -> Array:
        xi = self.stretch(params)
        mean, sd = skewed_moments(t_mean_absolute(params.nu), xi)
        u = z * sd + mean
        unskewed = u * jnp.where(u < 0, xi, 1 / xi)
        return jnp.log(2 * sd / (xi + 1 / xi)) + _t_log_density(params.nu, unskewed * unskewed)

    def sample(self, params: Params, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        xi, (size_key, side_key) = self.stretch(params), jax.random.split(key)
        size = jnp.abs(super().sample(params, size_key, shape, dtype))
        positive = jax.random.uniform(side_key, shape, dtype) < xi**2 / (1 + xi**2)
        mean, sd = skewed_moments(t_mean_absolute(params.nu), xi)
        return (jnp.where(positive, size * xi, -size / xi) - mean) / sd

    def downside_share(self, params: Params) -> Array:
        # The half-line below the mode has a closed form; quadrature covers mode to mean.
        nu, xi = params.nu, self.stretch(params)
        absolute = t_mean_absolute(nu)
        mean, sd = skewed_moments(absolute, xi)
        below_mode = (1 / xi**2 + 2 * mean * absolute / xi + mean**2) / (1 + xi**2)
        nodes, weights = (np.asarray(x, nu.dtype) for x in np.polynomial.legendre.leggauss(16))
        u = mean * (nodes + 1) / 2
        density = jnp.exp(_t_log_density(nu, (u * jnp.where(mean < 0, xi, 1 / xi)) ** 2))
        between = mean * jnp.sum(weights * (u - mean) ** 2 * density) / (xi + 1 / xi)
        return (below_mode + between) / sd**2


class HansenT(SkewedT):
    """Hansen's: the halves stretched by 1 + `skew` and 1 - `skew`.

    Once standardised, only the ratio of the two matters, so it is `SkewedT` in other coordinates.
    """

    parameters = (
        *StudentT.parameters,
        Parameter("skew", 0.0, -0.999, 0.999, when_stale=(0.0, 0.0)),
    )

    def stretch(self, params: Params) -> Array:
        return jnp.sqrt((1 + params.skew) / (1 - params.skew))


class GeneralizedError(Distribution):
    parameters = (Parameter("nu", 1.4, 1.01, 500.0, reciprocal=True, when_stale=(2.0, 500.0)),)

    def log_density(self, params: Params, z: Array) -> Array:
        nu = params.nu
        log_width = (lax.lgamma(1 / nu) - lax.lgamma(3 / nu)) / 2
        constant = jnp.log(nu / 2) - log_width - lax.lgamma(1 / nu)
        return constant - power(jnp.abs(z) * jnp.exp(-log_width), nu)

    def sample(self, params: Params, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        nu, (size_key, side_key) = params.nu, jax.random.split(key)
        width = jnp.exp((lax.lgamma(1 / nu) - lax.lgamma(3 / nu)) / 2)
        size = jnp.exp(jax.random.loggamma(size_key, 1 / nu, shape, dtype) / nu)
        return width * size * jax.random.rademacher(side_key, shape, dtype)


DISTRIBUTIONS: dict[str, Distribution] = {
    "normal": Normal(),
    "t": StudentT(),
    "skewt": SkewedT(),
    "hansen": HansenT(),
    "ged": GeneralizedError(),
}


def power(base: Array, exponent: Array) -> Array:
    """base ** exponent for base >= 0, with finite derivatives at 0."""
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1))), 0)


def t_log_constant(nu: Array) -> Array:
    return lax.lgamma((nu + 1) / 2) - lax.lgamma(nu / 2) - jnp.log(math.pi * (nu - 2)) / 2


def _t_log_density(nu: Array, square: Array) -> Array:
    return t_log_constant(nu) - (nu + 1) / 2 * jnp.log(1 + square * (1 / (nu - 2)))


def t_mean_absolute(nu: Array) -> Array:
    return 2 * (nu - 2) / (nu - 1) * jnp.exp(t_log_constant(nu))


def skewed_moments(absolute: Any, xi: Any) -> tuple[Any, Any]:
    variance = (1 - absolute**2) * (xi**2 + 1 / xi**2) + 2 * absolute**2 - 1
    return absolute * (xi - 1 / xi), variance**0.5
