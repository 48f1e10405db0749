"""What the plain loops of these tests share."""

import numpy as np
from hypothesis import strategies as st

SEEDS = st.integers(0, 2**31)


def backcast(squares):
    weights = 0.94 ** np.arange(75)
    return weights @ squares[:75] / weights.sum()
