import jaxvol as jv
from tests.cases import Case

CASES = [
    Case("logarch", jv.LogARCH(lags=2), rtol=1e-7),
    Case("network-logarch", jv.NetworkLogARCH(jv.networks.Nearest(k=2)), rtol=1e-7),
]
