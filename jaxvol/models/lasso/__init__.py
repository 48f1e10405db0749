"""Direct forecasts of the realized variance: HAR and penalised autoregressions."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"autoregression": ["LassoAR", "LassoVAR"], "har": ["HAR", "NetworkHAR"]}
)

COMMAND_NAMES = {
    "har": ("HAR", {}),
    "har-levels": ("HAR", {"log": False}),
    "har-q": ("HAR", {"log": False, "measures": "quarticity"}),
    "har-j": ("HAR", {"log": False, "measures": "bipower"}),
    "har-semi": ("HAR", {"log": False, "measures": "downside"}),
    "network-har": ("NetworkHAR", {"network": "threshold:1"}),
} | {
    f"{prefix}-{form.lower()}": (f"Lasso{form}", {"penalty": "none" if prefix == "ols" else prefix})
    for form in ("AR", "VAR")
    for prefix in ("lasso", "hierarchical", "ordered", "ols")
}
