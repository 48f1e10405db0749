"""The GARCH family."""

COMMAND_NAMES: dict[str, tuple[str, dict[str, object]]] = {
    **{name: (name.upper(), {}) for name in ("garch", "gjr", "egarch", "aparch", "ewma")},
    "figarch": ("FIGARCH", {}),
    "component-garch": ("ComponentGARCH", {}),
    "realized-garch": ("RealizedGARCH", {}),
    "garch-midas": ("GARCHMIDAS", {}),
    "garch-midas-rv": ("GARCHMIDAS", {"on": "realized"}),
    **{
        f"{x}-m": (x.upper(), {"in_mean": "volatility"})
        for x in ("garch", "gjr", "egarch", "aparch")
    },
    "garch-m-variance": ("GARCH", {"in_mean": "variance"}),
    "garch-m-log": ("GARCH", {"in_mean": "log"}),
    "auto": ("Select", {}),
}
