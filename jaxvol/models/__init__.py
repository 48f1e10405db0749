"""A folder for each family.

A family's `__init__` imports no JAX. Its `COMMAND_NAMES` gives each name's exported class and its
arguments. A `network` is given as text, which --network replaces, and `hours` as None, which
--hours replaces.
"""

from typing import Any

from jaxvol.models import clusterwise, covariance, lasso, logarch, nar, panel, pooled, univariate

COMMAND_NAMES: dict[str, tuple[str, dict[str, Any]]] = {
    name: declared
    for family in (clusterwise, covariance, lasso, logarch, nar, panel, pooled, univariate)
    for name, declared in family.COMMAND_NAMES.items()
}
WITH_RANGES = panel.WITH_RANGES
