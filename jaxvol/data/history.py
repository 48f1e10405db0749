"""Tell a change to history from the rounding of a vendor who has adjusted its prices again."""

import numpy as np

# In the asset's standard deviations. Prices of $10 that are rounded to a cent reach the second.
_NEGLIGIBLE, _MOST_ROUNDING = 1e-3, 0.2
_BLOCK, _TIMES_THE_NEIGHBOURS = 20, 12


def changed_cells(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Where two versions of a (rows, assets, ...) series differ by more than rounding.

    Rounding is small, touches the neighbouring rows about as much, and is unrelated to the values.
    A corrected price or a new dividend stands alone, and other units change all values in step.
    """
    appeared = np.isnan(old) != np.isnan(new)
    change = np.nan_to_num(new - old)
    if not change.any():
        return appeared
    values, size = np.nan_to_num(old), np.abs(change)
    scale = np.sqrt((values**2).sum(axis=0) / np.maximum(np.isfinite(old).sum(axis=0), 1))
    changed = size > _NEGLIGIBLE * scale
    if changed.any():
        changed &= (size > _MOST_ROUNDING * scale) | (size > _TIMES_THE_NEIGHBOURS * _nearby(size))
    in_step = (change * values).sum(axis=0) ** 2 > 0.9 * (size**2).sum(0) * (values**2).sum(0)
    in_step &= np.count_nonzero(change, axis=0) >= _BLOCK
    return appeared | changed | (in_step & (size > 1e-9 * scale))


def _nearby(size: np.ndarray) -> np.ndarray:
    """The upper quartile in each row's block, or in a block beside it if that is higher."""
    padding = [(0, -len(size) % _BLOCK)] + [(0, 0)] * (size.ndim - 1)
    blocks = np.pad(size, padding).reshape(-1, _BLOCK, *size.shape[1:])
    usual = np.sort(blocks, axis=1)[:, 3 * _BLOCK // 4 - 1]
    wider = np.concatenate([usual[:1], usual, usual[-1:]])
    usual = np.maximum(usual, np.maximum(wider[:-2], wider[2:]))
    return np.repeat(usual, _BLOCK, axis=0)[: len(size)]
