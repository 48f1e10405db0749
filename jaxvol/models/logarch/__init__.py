"""Autoregressions of ln r², asset by asset or across a network."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"network": ["NetworkLogARCH"], "single": ["LogARCH"]}
)

COMMAND_NAMES = {
    "logarch": ("LogARCH", {}),
    "network-logarch": ("NetworkLogARCH", {"network": "inverse:euclidean"}),
    "network-logarch-long": (
        "NetworkLogARCH",
        {"memory": (1, 5, 22, 66), "network": "threshold:1"},
    ),
}
