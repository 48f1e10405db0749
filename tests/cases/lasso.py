import numpy as np

import jaxvol as jv
from tests.cases import Case, market

REALIZED = ("realized",)


def with_measures(assets, rows):
    data, rng = market(assets, rows), np.random.default_rng(6)
    realized, shares = data["realized"], rng.uniform(0.3, 0.9, (3, rows, assets))
    measures = {
        "quarticity": realized**2 / shares[0],
        "bipower": 1.3 * shares[1] * realized,
        "downside": shares[2] * realized,
    }
    return data | {"measures": measures}


CASES = [
    Case("har", jv.HAR(), REALIZED, rtol=1e-7),
    Case(
        "network-har",
        jv.NetworkHAR(jv.networks.Nearest(2)),
        ("returns", "realized"),
        rtol=1e-7,
        slow=True,
    ),
    Case(
        "hierarchical-ar", jv.LassoAR("hierarchical", lags=6), REALIZED, "log_realized", slow=True
    ),
    Case("ordered-var", jv.LassoVAR(lags=6), REALIZED, rtol=1e-7),
]
