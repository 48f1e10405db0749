"""A GARCH whose response to news is a network of 65 weights."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxvol as jv


class Neural(jv.VarianceModel):
    net: eqx.nn.MLP

    def parameters(self):
        omega = jv.Parameter("omega", 0.03, lower=1e-8, units=2)
        return [omega, jv.Parameter("beta", 0.85, lower=0, upper=1)]

    def step(self, params, h, shock, row):
        z = shock / jnp.sqrt(h)
        # Neither feature has units, so one network suits every asset.
        response = jax.nn.sigmoid(self.net(jnp.stack([z, jnp.log(h / params.omega) / 4]))) / 5
        return params.omega + params.beta * h + response * shock**2, h


def neural(width=16, seed=0):
    key = jax.random.key(seed)
    return Neural(net=eqx.nn.MLP(2, "scalar", width, 1, activation=jnp.tanh, key=key))
