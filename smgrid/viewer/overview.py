"""Maps of one variable at any slot. A cube is stored by pixel, so a map needs all of its chunks.

The overview is a copy by time, in the user's cache folder. Each block of pixels has a file: its
lowest value and its step as two float64, then (time, pixels) as uint16, where 0 is no value. The
folder's name changes with any file of the product, so a stale overview is never read.
"""

import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from smgrid.core.errors import SmgridError, spelled
from smgrid.cube.blocks import block_tasks, by_pixel
from smgrid_kernels.cache import cache_root

_IN_MEMORY = 10_000_000  # values; so few need no overview
_HEADER, _LEVELS = 16, 65_534
_KEPT_SECONDS = 30 * 86_400  # since an overview was last opened
_SAMPLED_BLOCKS = 4
_THREADS = min(CPU_COUNT, 8)  # each holds a block


class Overview:
    """``series`` has the dimensions of place, and then time if it has any.

    If it is ``costly`` to compute, a map shows only the blocks that are ready.
    """

    def __init__(self, series: xr.DataArray, source: str, costly: bool = False) -> None:
        self.error, self._costly = "", costly
        self._held, self._timed = None, "time" in series.dims
        if series.size <= _IN_MEMORY or not self._timed or not series.chunks:
            self._held, self._missing = series.values, set()
            return
        data = by_pixel(series)[0].data
        self._shape, indices = data.shape, list(np.ndindex(data.numblocks[:-1]))
        edges = [np.cumsum([0, *sides]).tolist() for sides in data.chunks[:-1]]
        self._places = {
            at: tuple(slice(*edge[i : i + 2]) for edge, i in zip(edges, at, strict=True))
            for at in indices
        }
        reads = block_tasks([data], dict.fromkeys(indices, np.asarray))
        self._reads = dict(zip(indices, reads, strict=True))
        self._folder = _folder_for(source, str(series.name), data.name)
        self._missing = {at for at in indices if not self._is_stored(at)}
        self._pool: ThreadPoolExecutor | None = None
        self._starting = threading.Lock()

    @property
    def progress(self) -> float:
        """The share of the overview that is built."""
        return 1 - len(self._missing) / len(self._places) if self._missing else 1.0

    def map(self, slot: int) -> np.ndarray:
        """As float32. The first call starts the building."""
        if self._held is not None:
            return np.asarray(self._held[..., slot] if self._timed else self._held, np.float32)
        values, missing = np.full(self._shape[:-1], np.nan, np.float32), self._missing.copy()
        for at, where in self._places.items():
            try:
                if at not in missing:
                    self._stored(at, slot, values[where])
            except (OSError, ValueError):  # the cache was cleared
                missing.add(at)

        def read(at: tuple[int, ...]) -> None:
            values[self._places[at]] = self._block(at)[..., slot]

        if missing and not self._costly:
            with ThreadPoolExecutor(_THREADS) as pool:
                list(pool.map(read, missing))
        self._build()
        return values

    def sample(self) -> np.ndarray:
        """Some values from all through the record, to choose colours by."""
        if self._held is not None:
            return self._held.ravel()[:: self._held.size // 200_000 | 1]
        indices = list(self._places)
        spread = np.array_split(np.random.default_rng(0).permutation(len(indices)), _SAMPLED_BLOCKS)
        return np.concatenate([self._block(indices[i[0]]).ravel()[::101] for i in spread if i.size])

    def close(self) -> None:
        if self._held is None and self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _block(self, at: tuple[int, ...]) -> np.ndarray:
        return self._reads[at].compute(scheduler="sync")

    def _path(self, at: tuple[int, ...]) -> Path:
        return self._folder / "-".join(map(str, at))

    def _is_stored(self, at: tuple[int, ...]) -> bool:
        pixels = np.prod([each.stop - each.start for each in self._places[at]])
        with suppress(OSError):
            return self._path(at).stat().st_size in (
                _HEADER,
                _HEADER + 2 * pixels * self._shape[-1],
            )
        return False

    def _stored(self, at: tuple[int, ...], slot: int, out: np.ndarray) -> None:
        with self._path(at).open("rb", buffering=0) as file:
            lowest, step = np.frombuffer(file.read(_HEADER))
            if not np.isnan(lowest):
                file.seek(_HEADER + 2 * out.size * slot)
                levels = np.frombuffer(file.read(2 * out.size), np.uint16).reshape(out.shape)
                np.copyto(out, lowest + step * (levels - 1.0), "same_kind", where=levels > 0)

    def _build(self) -> None:
        with self._starting:
            if self._missing and not self._pool:
                self._pool = ThreadPoolExecutor(_THREADS)
                for at in sorted(self._missing):
                    self._pool.submit(self._store, at)

    def _store(self, at: tuple[int, ...]) -> None:
        if self.error:
            return
        draft = self._folder / f"{uuid4().hex}.partial"
        try:
            header, levels = _packed(self._block(at).reshape(-1, self._shape[-1]))
            self._folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(header)
                file.write(levels.data)
            draft.replace(self._path(at))
            self._missing.discard(at)
        except OSError as error:
            self.error = (
                f"The overview cannot be written in {self._folder} ({error.strerror}), so maps are "
                "slow. Set SMGRID_CACHE_DIR to a folder with room."
            )
            with suppress(OSError):
                draft.unlink()
        except SmgridError as error:
            self.error = spelled(error.text)


def _packed(block: np.ndarray) -> tuple[bytes, np.ndarray]:
    """The header and the levels of a (pixel, time) block. Small whole numbers stay exact."""
    lowest, highest = float(np.fmin.reduce(block, None)), float(np.fmax.reduce(block, None))
    if np.isnan(lowest):
        return np.full(2, np.nan).tobytes(), np.empty(0, np.uint16)
    if np.isinf(highest - lowest):
        return _packed(np.where(np.isinf(block), np.nan, block))
    whole = block.dtype.kind in "iub" and highest - lowest < _LEVELS
    step = 1.0 if whole else (highest - lowest) / (_LEVELS - 1) or 1.0
    levels = np.empty(block.shape[::-1], np.uint16)
    for first in range(0, len(block), 64):  # in strips, which stay in the cache
        strip = np.subtract(block[first : first + 64], lowest, dtype=np.float32)
        strip *= np.float32(1 / step)
        strip += np.float32(1.5)
        levels[:, first : first + 64] = np.fmax(strip, 0, out=strip).astype(np.uint16).T
    return np.array([lowest, step]).tobytes(), levels


def _folder_for(source: str, variable: str, version: str) -> Path:
    """It also deletes this variable's stale overviews, and any that has not been used for long."""
    own, current = (sha256(t.encode()).hexdigest()[:16] for t in (f"{source} {variable}", version))
    folder = cache_root() / "overviews" / f"{own}-{current}"
    with suppress(OSError):
        for other in folder.parent.iterdir():
            old = time.time() - other.stat().st_mtime > _KEPT_SECONDS
            if other != folder and (old or other.name.startswith(own)):
                shutil.rmtree(other, ignore_errors=True)
        os.utime(folder)
    return folder
