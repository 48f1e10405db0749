"""Networks between assets, shared by every network model."""

from .base import Network
from .features import DistanceTable, feature_distances, feature_table
from .graphs import FixedNetwork, as_network, from_edges, from_networkx
from .labelled import distances, to_networkx, weight_matrix
from .matrices import (
    neighbor_stages,
    normalize_rows,
    normalize_spectral,
    spectral_radius,
    stage_weights,
)
from .rules import InverseDistance, Nearest, Threshold

__all__ = [
    "DistanceTable",
    "FixedNetwork",
    "InverseDistance",
    "Nearest",
    "Network",
    "Threshold",
    "as_network",
    "distances",
    "feature_distances",
    "feature_table",
    "from_edges",
    "from_networkx",
    "neighbor_stages",
    "normalize_rows",
    "normalize_spectral",
    "spectral_radius",
    "stage_weights",
    "to_networkx",
    "weight_matrix",
]
