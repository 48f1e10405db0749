"""Prices in one currency."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

DAYS = pd.bdate_range("2024-01-01", periods=3)
PRICES = pd.DataFrame({"A": [10.0, np.nan, 10], "B": 200.0, "C": 1500.0, "D": 5.0}, DAYS)
CURRENCIES = {"A": "EUR", "B": "GBp", "C": "jpy", "D": "USD", "OTHER": "CHF"}
RATES = pd.DataFrame({"EUR": [1.1, 1.2, np.nan], "GBPUSD=X": 1.25, "USD/JPY": 150.0}, DAYS)


def test_pairs_pence_and_holidays():
    expected = [[11, 2.5, 10, 5], [np.nan, 2.5, 10, 5], [12, 2.5, 10, 5]]
    assert_allclose(jv.data.in_currency(PRICES, CURRENCIES, RATES[::-1]), expected)
    inverse = RATES.assign(EUR=1 / RATES["EUR"])
    assert_allclose(jv.data.in_currency(PRICES, CURRENCIES, inverse, per_base=True), expected)
    assert_allclose(jv.data.in_currency(PRICES["D"], "USD", RATES, "GBP"), 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"currencies": {"A": "EUR"}}, "no currency for B, C, D"),
        ({"rates": RATES.drop(columns="EUR")}, "EUR, EURUSD or USDEUR, for A"),
        ({"rates": RATES[1:]}, "A has a price on 2024-01-01"),
        ({"rates": RATES.shift(-30, "D")}, "no rate of EUR in the week"),
        ({"rates": RATES.rename(columns={"USD/JPY": "JPY"})}, "other way up; name it USDJPY"),
        ({"rates": RATES.assign(EUR=0.0)}, "EUR has the rate 0"),
        ({"rates": RATES.to_numpy()}, "both need dates"),
    ],
)
def test_money_is_never_guessed(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.data.in_currency(
            **{"prices": PRICES, "currencies": CURRENCIES, "rates": RATES} | changes
        )
