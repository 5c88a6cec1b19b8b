"""A smooth fine surface on which each coarse cell keeps its mean. Arrays are (y, x, ...)."""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import ndtr

MARGIN = 6  # coarse cells; those further away change a value by less than rounding would show
_WIDTH = 0.5  # the standard deviation of the blur, in coarse cells
_CORRECTIONS = 8
_DRIEST = 0.02  # m3 m-3


def surface(coarse: np.ndarray, factor: int) -> np.ndarray:
    """Blur the cells, and add back what each mean has lost, several times over.

    Cells that are NaN, and those beyond the edges, have no weight.
    """
    # The share of each of five neighbours in each fine cell, along one axis.
    apart = np.arange(-2, 3) - ((np.arange(factor) + 0.5) / factor - 0.5)[:, None]
    shares = ndtr((apart + 0.5) / _WIDTH) - ndtr((apart - 0.5) / _WIDTH)
    known, mean_shares = ~np.isnan(coarse), shares.mean(axis=0, keepdims=True)
    weight, wanted = known.astype(np.float32), np.where(known, coarse, 0).astype(np.float32)
    source, total = wanted.copy(), np.where(known, _blurred(weight, mean_shares), 1)
    for _ in range(_CORRECTIONS):
        source += (wanted - _blurred(source, mean_shares) / total) * weight
    with np.errstate(invalid="ignore"):
        fine = _blurred(source, shares) / _blurred(weight, shares)
    return fine + repeated(coarse - cell_means(fine, factor), factor)


def moisture_surface(coarse: np.ndarray, factor: int) -> np.ndarray:
    """As ``surface``, but flatter in a cell where it would overshoot to an impossible value."""
    level = repeated(coarse, factor)
    detail = surface(coarse, factor) - level
    room = np.where(detail < 0, np.minimum(level, _DRIEST), np.maximum(level, 1)) - level
    allowed = np.divide(room, detail, out=np.ones_like(room), where=abs(detail) > abs(room))
    return level + detail * repeated(_cells(allowed, factor).min(axis=(1, 3)), factor)


def detail_of(fine: np.ndarray, factor: int) -> np.ndarray:
    """What a fine field has beyond the smooth surface of its own coarse means."""
    return fine - surface(cell_means(fine, factor), factor)


def cell_means(fine: np.ndarray, factor: int) -> np.ndarray:
    """Of the values that are not NaN. They are added in one order, whatever the array's shape."""
    parts = [fine[i::factor, j::factor] for i in range(factor) for j in range(factor)]
    count = sum((~np.isnan(part)).astype(np.float32) for part in parts)
    with np.errstate(invalid="ignore"):
        return np.asarray(sum(np.where(np.isnan(part), 0, part) for part in parts) / count)


def repeated(coarse: np.ndarray, factor: int) -> np.ndarray:
    return coarse.repeat(factor, axis=0).repeat(factor, axis=1)


def _cells(fine: np.ndarray, factor: int) -> np.ndarray:
    return fine.reshape(-1, factor, fine.shape[1] // factor, factor, *fine.shape[2:])


def _blurred(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        parts = [correlate1d(values, row, axis, mode="constant") for row in shares]
        shape = list(values.shape)
        shape[axis] *= len(shares)
        values = np.stack(parts, axis + 1).reshape(shape)
    return values
