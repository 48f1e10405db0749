import jaxvol as jv
from tests.cases import Case

CASES = [
    Case("panel", jv.PanelVol(), slow=True, costly=True),
    Case("panel-covariance", jv.PanelCovariance(), slow=True, costly=True),
]
