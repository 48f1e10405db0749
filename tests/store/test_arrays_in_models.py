import json

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxvol as jv
from jaxvol.store.specification import decode, encode

# As format 2 spells them.
LAYER = {
    "module": "Layer",
    "fields": {
        "weight": {
            "array": [1.5, {"float": "inf"}],
            "shape": [1, 2],
            "dtype": "float32",
            "jax": False,
        },
        "activation": {"activation": "jax.nn.relu"},
    },
}


class Layer(eqx.Module):
    weight: np.ndarray
    activation: object


def test_a_saved_layer_opens_and_is_saved_alike():
    layer = decode(LAYER)
    assert_array_equal(layer.weight, np.float32([[1.5, np.inf]]), strict=True)
    assert layer.activation is jax.nn.relu
    assert json.loads(json.dumps(encode(layer))) == LAYER


def test_only_known_functions_are_saved_or_opened():
    with pytest.raises(jv.InputError, match="cannot save a model that holds a function"):
        encode(Layer(np.ones(1), lambda x: x))
    with pytest.raises(jv.InputError, match="unknown here"):
        decode({"activation": "math.sqrt"})
