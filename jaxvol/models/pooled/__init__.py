"""Any variance model, with some of its parameters shared by all the assets."""

COMMAND_NAMES: dict[str, tuple[str, dict[str, object]]] = {
    "pooled-garch": ("Pooled", {"model": "garch", "share": ("alpha", "beta")}),
    "pooled-gjr": ("Pooled", {"model": "gjr", "share": ("alpha", "gamma", "beta")}),
}
