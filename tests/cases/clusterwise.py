import jaxvol as jv
from tests.cases import Case

CASES = [
    Case(
        "cwgarch",
        jv.CWGARCH(groups=1, smooth=True),
        inputs=("returns", "realized"),
        assets=6,
        exempt={"test_missing_days": "an asset's states depend on the other assets"},
    ),
]
