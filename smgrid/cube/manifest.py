"""The manifest: the list of the files that a finished store must hold.

It is needed because Zarr reads a lost chunk as empty cells, with no error. For each array it gives
the number of chunks along each axis if all are stored, or else the names of the stored ones.

It is a group of the store, and not an attribute, so that xarray does not copy it. A copy made by
xarray leaves out empty chunks, and would then seem damaged.
"""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem

from smgrid.core.errors import SmgridError, option

GROUP = "smgrid_manifest"
FILE = f"{GROUP}/zarr.json"
EDITION = f"{GROUP}/edition/zarr.json"  # small, since it is read again with each block


class DamageError(SmgridError):
    """A file of a finished store is missing or corrupt."""


class LostChunksError(SmgridError):
    """Something removed files from a store that was being built."""


def listing(filesystem: AbstractFileSystem, path: str) -> dict[str, dict[str, Any]]:
    """The details of each file in a store, by its name there."""
    found = filesystem.find(path, detail=True)
    return {key[len(path) + 1 :]: details for key, details in found.items()}


def chunk_name(array: str, index: tuple[int, ...]) -> str:
    return "/".join((array, "c", *map(str, index)))


def add_manifest(group: zarr.Group, files: Mapping[str, Mapping[str, Any]], url: str) -> None:
    """A variable must have all its chunks. The arrays of inner groups may be sparse."""
    entries: dict[str, dict[str, list]] = {}
    for name, array in group.members(max_depth=None):
        if not isinstance(array, zarr.Array):
            continue
        counts = list(array.cdata_shape) if array.ndim else []
        stored = [key for key in files if key.startswith(f"{name}/c") and files[key]["size"]]
        if len(stored) == math.prod(counts):
            entries[name] = {"chunks": counts}
        elif "/" in name:
            entries[name] = {"stored": sorted(stored)}
        else:
            raise LostChunksError(
                f"Chunks of {name} were removed from {url} while it was written. Run the command "
                "again."
            )
    arrays, job = dict(sorted(entries.items())), url.split("/")[-2]
    manifest = group.create_group(GROUP, attributes={"arrays": arrays}, overwrite=True)
    manifest.create_group("edition", attributes={"job": job})


def missing_files(filesystem: AbstractFileSystem, path: str, files: Collection[str]) -> list[str]:
    """The manifest's files that are not among ``files``; none if there is no manifest."""
    if FILE not in files:
        return []
    try:
        entries = json.loads(filesystem.cat_file(f"{path}/{FILE}"))["attributes"]["arrays"]
        return [key for key in _expected(entries) if key not in files]
    except (ValueError, KeyError, TypeError, AttributeError):
        return [FILE]


def _expected(entries: Mapping[str, Mapping[str, list]]) -> Iterator[str]:
    for name, entry in entries.items():
        yield f"{name}/zarr.json"
        if "stored" in entry:
            yield from entry["stored"]
        else:
            yield from (chunk_name(name, index) for index in np.ndindex(*entry["chunks"]))


def edition(filesystem: AbstractFileSystem, path: str) -> bytes | None:
    """A mark that changes when smgrid replaces the store, using other inputs or settings."""
    try:
        return filesystem.cat_file(f"{path}/{EDITION}")
    except FileNotFoundError:
        return None


def damage_error(store: object, what: str, names: list[str]) -> DamageError:
    shown = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
    return DamageError(
        f"{store} is damaged: {len(names):,} file(s) {what} ({shown}). Copy it again, or make it "
        f"again with {option('overwrite', True)}."
    )
