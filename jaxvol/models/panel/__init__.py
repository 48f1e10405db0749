"""Models that fit one set of weights to all the assets of a panel."""

COMMAND_NAMES: dict[str, tuple[str, dict[str, object]]] = {
    "panel": ("PanelVol", {}),
    "panel-covariance": ("PanelCovariance", {}),
}
WITH_RANGES = {"PanelVol": {"proxy": "returns"}}
"""Further arguments where the realized variances are ranges, which leave out the night."""
