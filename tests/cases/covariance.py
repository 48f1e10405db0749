import jaxvol as jv
from tests.cases import Case

NETWORK = jv.networks.Nearest(k=2, distance="correlation")

CASES = [
    Case("gngarch", jv.GNGARCH(NETWORK)),
    Case("dcc-gngarch", jv.DCCGNGARCH(NETWORK)),
    Case("network-garch", jv.NetworkGARCH(NETWORK)),
    Case("dcc", jv.DCC()),
    Case("ewma-covariance", jv.EWMACovariance()),
]
