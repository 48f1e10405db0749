import jaxvol as jv
from tests.cases import Case

_SHARED = {
    "inputs": ("returns", "realized"),
    "warns": "clusters are steadier from|a state with under 30 days",
    "exempt": {"test_missing_days": "an asset's states depend on the other assets"},
}
_FEW = "a typical day has 24 assets|a state with under 30 days|a beta is above"

CASES = [
    Case("cwgarch", jv.CWGARCH(groups=1, smooth=True), assets=6, **_SHARED),
    Case("cwgarch-2", jv.CWGARCH(groups=2), assets=24, slow=True, **_SHARED | {"warns": _FEW}),
]
