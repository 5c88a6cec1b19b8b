"""Read all of a store, to find chunks that were lost or spoilt after it was written."""

import json
from dataclasses import dataclass

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from smgrid.core._locations import Location, locate, reaching, url_of
from smgrid.cube import _manifest
from smgrid.cube._open import open_cube
from smgrid.cube._schema import UNFINISHED_KEY, unfinished_error
from smgrid.cube._zarr import open_array
from smgrid.parallel._tasks import run_tasks, task

_CHUNKS_A_TASK = 16


@dataclass(frozen=True)
class Verified:
    chunks: int
    guarded: bool  # whether it has a manifest and checksums, without which little can be told


def verify(store: Location) -> Verified:
    """Raise, naming the files, unless every chunk is there and passes its checksum."""
    filesystem, path = locate(store)
    with reaching(store):
        files = _manifest.listing(filesystem, path) if filesystem.isdir(path) else {}
        if _manifest.FILE not in files:
            return _read_through(store)
        missing = _manifest.missing_files(filesystem, path, files)
        spoilt, arrays = [], {}
        for key in (key for key in files if key.endswith("zarr.json")):
            try:
                node = json.loads(filesystem.cat_file(f"{path}/{key}"))
                if UNFINISHED_KEY in node.get("attributes", {}):
                    raise unfinished_error(str(store))
                if node["node_type"] == "array":
                    name = key.removesuffix("/zarr.json")
                    arrays[name] = open_array(url_of(filesystem, path), name)
            except (ValueError, KeyError, TypeError, AttributeError):
                spoilt.append(key)

        tasks, count = [], 0
        for name, array in arrays.items():
            every = np.ndindex(array.cdata_shape if array.ndim else ())
            stored = [index for index in every if _manifest.chunk_name(name, index) in files]
            count += len(stored)
            for first in range(0, len(stored), _CHUNKS_A_TASK):
                tasks.append(task(_spoilt, name, array, stored[first : first + _CHUNKS_A_TASK]))
        spoilt += [key for keys in run_tasks("Verifying", tasks) for key in keys]
    if missing or spoilt:
        labelled = [f"{key} is missing" for key in missing]
        labelled += [f"{key} is corrupt" for key in spoilt]
        raise _manifest.damage_error(store, "cannot be used", labelled)
    checked = (any(isinstance(c, Crc32cCodec) for c in a.compressors) for a in arrays.values())
    return Verified(count, all(checked))


def _spoilt(name: str, array: zarr.Array, indices: list[tuple[int, ...]]) -> list[str]:
    spoilt = []
    for index in indices:
        try:
            array.blocks[index] if index else array[()]
        except (RuntimeError, ValueError):  # what codecs raise
            spoilt.append(_manifest.chunk_name(name, index))
    return spoilt


def _read_through(store: Location) -> Verified:
    """For a NetCDF file or another tool's store, whose own errors are all there is to go by."""
    lazy = [array.data for array in open_cube(store).data_vars.values() if array.chunks]
    blocks = [block for array in lazy for block in array.to_delayed().ravel()]
    run_tasks("Verifying", [block.size for block in blocks])
    return Verified(len(blocks), False)
