import jaxvol as jv
from tests.cases import Case

CASES = [
    Case("garch", jv.GARCH()),
    Case("gjr-t", jv.GJR(dist="t")),
    Case("ewma", jv.EWMA(decay=None, mean="constant")),
    Case("ar1-egarch", jv.EGARCH(mean=jv.ARMA(1, 0)), window=1000, slow=True),
    Case("select", jv.Select([jv.EWMA(), jv.GARCH(q=0)], "aic"), slow=True),
    Case("aparch", jv.APARCH(), window=1000, slow=True),
    Case("garch-in-mean-hansen", jv.GARCH(dist="hansen", in_mean="log"), window=600, slow=True),
    Case("component", jv.ComponentGARCH(), window=600, slow=True),
    Case("figarch", jv.FIGARCH(truncation=100), window=600, slow=True),
    Case("realized-garch", jv.RealizedGARCH(), ("returns", "realized"), slow=True),
    Case("midas", jv.GARCHMIDAS(lags=4), window=600, slow=True),
]
