"""The GARCH family."""

COMMAND_NAMES: dict[str, tuple[str, dict[str, object]]] = {
    **{name: (name.upper(), {}) for name in ("garch", "gjr", "egarch", "aparch", "ewma")},
    "auto": ("Select", {}),
}
