"""What a model needs from a network, and the handling of asset labels."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxvol.errors import InputError, name_some


class Network(ABC):
    """A recipe for a weight matrix: a frozen dataclass that compares, hashes and saves by value."""

    @abstractmethod
    def weights(
        self, returns: np.ndarray, assets: Sequence[Hashable], dates: np.ndarray | None = None
    ) -> np.ndarray:
        """Raw weights [n, n] in the order of `assets`; row i holds the neighbours of asset i.

        They are non-negative with a zero diagonal, and each model normalises them its own way.

        Args:
            returns: [days, n], with NaN where missing. It should hold training rows only.
            assets: The labels of its columns.
            dates: The dates of its rows, for a distance that goes by calendar months.
        """


def plain_label(label: Any) -> Hashable:
    """A label as a built-in value that survives JSON."""
    if isinstance(label, tuple | list):
        return tuple(plain_label(part) for part in label)
    if isinstance(label, np.number | np.str_ | np.bool_):
        label = label.item()
    if not isinstance(label, str | int | float) or label != label:
        raise InputError(f"an asset's label must be text or a number, got {label!r}")
    return label


def label_order(labels: Iterable[Hashable], what: str) -> np.ndarray:
    """The positions of `labels` in sorted order, numbers before text; repeats are an error."""
    labels = list(labels)
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{what} repeats these labels: {name_some(repeated)}")
    keys = [
        (0, label) if isinstance(label, int | float | np.number) else (1, str(label))
        for label in labels
    ]
    return np.array(sorted(range(len(labels)), key=keys.__getitem__), dtype=int)


def locate(assets: Iterable[Hashable], labels: Sequence[Hashable], what: str) -> np.ndarray:
    """The position of each asset among `labels`."""
    position = {label: index for index, label in enumerate(labels)}
    if unknown := [asset for asset in assets if asset not in position]:
        raise InputError(f"{what} has no entry for {quoted(unknown)}; it has {quoted(labels)}")
    return np.array([position[asset] for asset in assets], dtype=int)


def quoted(labels: Iterable[Hashable]) -> str:
    """Labels for a message, quoted so that 1 and '1' can be told apart."""
    return name_some(repr(x.item() if isinstance(x, np.generic) else x) for x in labels)
