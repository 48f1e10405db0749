import jaxvol as jv
from tests.cases import Case

CASES = [
    Case("panel", jv.PanelVol()),
    Case("panel-realized", jv.PanelVol(), ("returns", "realized"), slow=True),
    Case("panel-covariance", jv.PanelCovariance(), slow=True),
]
