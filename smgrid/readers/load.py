"""Load images onto one window, so that a granule given twice counts once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from smgrid.grids.grid import Grid
from smgrid.grids.slots import show
from smgrid.readers.hdf5 import opened
from smgrid.readers.intervals import not_running
from smgrid.readers.problems import ROUNDING_MM, GranuleError, OnBad, errors_of
from smgrid.readers.protocol import KEPT, Image, Retrievals, conflict
from smgrid.readers.registry import reader_named

# Releases differ by far less than this in a cell's time, and orbits by far more.
SAME_PASS_SECONDS = 600
_OPEN_FILES = 2  # a running total and the one before it
_KEPT_BLOCKS = 8
# What was read of one image, each part with its place in the window: two at the date line.
_Parts = list[tuple[tuple[slice, slice], Any]]


class Loader(ExitStack):
    """Keeps the last files open, since one may hold thousands of maps."""

    def __init__(self, window: Grid, on_bad: OnBad) -> None:
        super().__init__()
        self._window, self._on_bad = window, on_bad
        self._files: dict[str, tuple[ExitStack, Any]] = {}
        self._parts: dict[Grid, list] = {}
        self._blocks: dict[tuple, tuple[int, np.ndarray]] = {}
        self.callback(self._keep_open, 0)

    def maps(self, images: Iterable[Image]) -> Iterator[tuple[Image, np.ndarray]]:
        """One map for each start, in time order. The best copy with a value gives it."""
        copies = defaultdict(list)
        for image in _best_first(images):
            copies[image.start].append(image)
        for start in sorted(copies):
            first = copies[start][0]
            base = self._joined(_best_first(first.base)) if first.base else None
            values = self._joined(copies[start])
            if values is not None and not first.base:
                yield first, values
            elif values is not None and base is not None:
                yield first, _fallen_since(first, values - base)

    def retrievals(
        self, images: Iterable[Image], *, quality: str, extras: bool
    ) -> Iterator[tuple[Image, Retrievals]]:
        """Each image, with no time in the cells that a better copy of the same pass has given."""
        # By stamp, as a daily product can use one pass for two days.
        given: dict[tuple, list] = defaultdict(list)
        for image, parts in self._loaded(_best_first(images), quality, extras):
            whole = self._whole_retrievals(parts)
            seconds = whole.seconds
            alike = given[image.stamp, image.scene]
            if image.scene and alike and alike[0][0].rank > image.rank:
                continue  # a later copy replaces all of a scene, with any cells that it withdrew
            for other, times, values in alike:
                if max(other.start, image.start) - min(other.end, image.end) < SAME_PASS_SECONDS:
                    again = np.abs(seconds - times) < SAME_PASS_SECONDS
                    if values is not None:
                        _check_agreement(other, image, values[again], whole.values[again])
                    seconds[again] = np.nan
            alike.append((image, seconds, None if image.rank else whole.values))
            yield image, whole

    def _joined(self, copies: list[Image]) -> np.ndarray | None:
        joined, first = None, copies[0]
        for image, parts in self._loaded(copies):
            values = self._whole(parts, np.nan)
            if joined is not None:
                _check_agreement(first, image, joined, values)
            joined = values if joined is None else np.where(np.isnan(joined), values, joined)
            if len(copies) > 1 and first.rank and not np.isnan(joined).any():
                break
        return joined

    def _loaded(self, images: list[Image], *options: object) -> Iterator[tuple[Image, _Parts]]:
        for image in images:
            try:
                if (wanted := self._parts.get(image.grid)) is None:
                    wanted = self._parts[image.grid] = self._window.parts_in(image.grid)
                parts = [(place, self._load(image, part, options)) for part, place in wanted]
            except GranuleError as error:
                self._on_bad(error)
            else:
                if parts:
                    yield image, parts

    def _load(self, image: Image, part: Grid, options: tuple) -> Any:
        if image.reader == KEPT:
            return image.layer[0].values[part.within(image.grid)].copy()
        reader = reader_named(image.reader)
        if reader.load_onwards:
            return self._from_block(reader.load_onwards, image, part)
        if reader.detect:
            with opened(image.path) as file:
                return reader.load(file, image, part, *options)
        with errors_of(image.path):
            if image.path not in self._files:
                self._keep_open(_OPEN_FILES - 1)
                stack = ExitStack()
                self._files[image.path] = stack, stack.enter_context(reader.open(image.path))
            return reader.load(self._files[image.path][1], image, part, *options)

    def _from_block(self, load: Callable[..., np.ndarray], image: Image, part: Grid) -> np.ndarray:
        key, index = (image.path, part.cols.start), image.layer[0]
        first, maps = self._blocks.pop(key, (0, None))
        if maps is None or not first <= index < first + len(maps):
            with opened(image.path) as file:
                first, maps = index, load(file, image, part)
        if len(maps) == 1:
            return maps[0]
        self._blocks[key] = first, maps
        if len(self._blocks) > _KEPT_BLOCKS:
            del self._blocks[next(iter(self._blocks))]
        return maps[index - first].copy()

    def _keep_open(self, count: int) -> None:
        while len(self._files) > count:
            self._files.pop(next(iter(self._files)))[0].close()

    def _whole(self, parts: _Parts, fill: float) -> np.ndarray:
        """The whole window, with ``fill`` where the image has no cell."""
        if len(parts) == 1 and parts[0][1].shape == self._window.shape:
            return parts[0][1]
        whole = np.full_like(parts[0][1], fill, shape=self._window.shape)
        for place, values in parts:
            whole[place] = values
        return whole

    def _whole_retrievals(self, parts: _Parts) -> Retrievals:
        def joined(kind: str, fill: float) -> dict[str, np.ndarray]:
            by_name = defaultdict(list)
            for place, found in parts:
                for name, values in getattr(found, kind).items():
                    by_name[name].append((place, values))
            return {name: self._whole(own, fill) for name, own in by_name.items()}

        seconds = self._whole([(place, found.seconds) for place, found in parts], np.nan)
        return Retrievals(seconds, joined("fields", np.nan), joined("failed", False))


def _best_first(images: Iterable[Image]) -> list[Image]:
    return sorted(images, key=lambda i: ([-number for number in i.rank], i.start, i.path))


def _check_agreement(first: Image, second: Image, ours: np.ndarray, theirs: np.ndarray) -> None:
    """Copies with no rank may be tiles or duplicates, but their values must not differ."""
    if first.rank or second.rank:
        return
    if (np.abs(ours - theirs) > 1e-3 * (1 + np.abs(ours))).any():
        when = "" if first.timing == "static" else f" at {show(first.stamp or first.start)} UTC"
        raise conflict(first, second, f"with different values for one place{when}")


def _fallen_since(image: Image, depth: np.ndarray) -> np.ndarray:
    if (depth < -ROUNDING_MM).any():
        # Preliminary and final ERA5 are different runs, so a total can fall where they meet.
        if any(other.rank == image.rank for other in image.base):
            raise not_running(f"{image.path}: its rain", image.end)
        depth[depth < -ROUNDING_MM] = np.nan
    return np.maximum(depth, 0)
