import jaxvol as jv
from tests.cases import Case

CASES = [Case("pooled-gjr", jv.Pooled(jv.GJR(), ["alpha", "gamma", "beta"]), slow=True)]
