import jaxvol as jv
from tests.cases import Case

REALIZED = ("realized",)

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
