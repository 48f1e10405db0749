"""Networks between assets, shared by every network model.

Shared arguments:
    returns: Dates x assets; NaN is missing.
    distance: "euclidean", "correlation", "absolute_correlation", "monthly_correlation" or
        "volatility", as `distances` defines them; or a table of assets x features, or of distances.
    network: A rule, a networkx graph, a labelled matrix or a list of edges.
    weights: A square matrix whose row i holds the neighbours of asset i.
"""

from jaxvol.docstrings import explain_exports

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


explain_exports(__name__)
