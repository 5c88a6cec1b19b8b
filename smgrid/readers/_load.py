"""Load images onto one window, so that a granule given twice counts once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from smgrid.grids._grid import Grid
from smgrid.readers._hdf5 import opened
from smgrid.readers._image import GranuleError, Image, Retrievals
from smgrid.readers._registry import READERS

# Releases differ by far less than this in a cell's time, and orbits by far more.
SAME_PASS_SECONDS = 600

OnBad = Callable[[GranuleError], None]


def refuse(error: GranuleError) -> None:
    raise error


def rain_images(
    images: Iterable[Image], window: Grid, on_bad: OnBad
) -> Iterator[tuple[Image, np.ndarray]]:
    """The mm that fell in each interval, in time order. The best copy with a value gives it."""
    copies = defaultdict(list)
    for image in _best_first(images):
        copies[image.start].append(image)
    for start in sorted(copies):
        depth = None
        for _, part, values in _loaded(copies[start], window, on_bad):
            values = _padded(values, part, window, np.nan)
            depth = values if depth is None else np.where(np.isnan(depth), values, depth)
            if len(copies[start]) > 1 and not np.isnan(depth).any():
                break
        if depth is not None:
            yield copies[start][0], depth


def retrieval_images(
    images: Iterable[Image], window: Grid, on_bad: OnBad, *, quality: str, extras: bool
) -> Iterator[tuple[Image, Retrievals]]:
    """Each image, with no time in the cells that a better copy of the same pass has given."""
    given: list[tuple[Image, np.ndarray]] = []
    for image, part, found in _loaded(_best_first(images), window, on_bad, quality, extras):
        seconds = _padded(found.seconds, part, window, np.nan)
        for other, times in given:
            if max(other.start, image.start) - min(other.end, image.end) < SAME_PASS_SECONDS:
                seconds[np.abs(seconds - times) < SAME_PASS_SECONDS] = np.nan
        given.append((image, seconds))
        yield (
            image,
            Retrievals(
                seconds,
                {
                    name: _padded(values, part, window, np.nan)
                    for name, values in found.fields.items()
                },
                {
                    rule: _padded(failed, part, window, False)
                    for rule, failed in found.failed.items()
                },
            ),
        )


def _best_first(images: Iterable[Image]) -> list[Image]:
    return sorted(images, key=lambda i: ([-number for number in i.rank], i.start, i.path))


def _loaded(images: list[Image], window: Grid, on_bad: OnBad, *options: object) -> Iterator[tuple]:
    for image in images:
        if not (part := window & image.grid).size:
            continue
        try:
            with opened(image.path) as file:
                values = READERS[image.reader].load(file, image, part, *options)
        except GranuleError as error:
            on_bad(error)
        else:
            yield image, part, values


def _padded(values: np.ndarray, part: Grid, window: Grid, fill: float) -> np.ndarray:
    if part == window:
        return values
    padded = np.full_like(values, fill, shape=window.shape)
    padded[part.within(window)] = values
    return padded
