import jaxvol as jv
from tests.cases import Case

NETWORK = jv.networks.Nearest(k=2, distance="correlation")

CASES = [
    Case("gngarch", jv.GNGARCH(NETWORK), slow=True),
    Case("dcc-gngarch", jv.DCCGNGARCH(NETWORK), slow=True),
    Case("network-garch", jv.NetworkGARCH(NETWORK), slow=True),
    Case("dcc", jv.DCC(), slow=True, in_two_steps=True),
    Case("ewma-covariance", jv.EWMACovariance(), with_free_parameters=jv.EWMACovariance(None)),
]
