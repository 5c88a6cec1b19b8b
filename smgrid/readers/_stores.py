"""Zarr stores among the inputs. One is listed as its path with a slash at the end."""

import glob
import os

from smgrid.core._locations import is_remote, locate, reaching
from smgrid.readers._paths import Paths, expand

_MARKS = ("zarr.json", ".zgroup")


def inputs_of(paths: Paths) -> list[str]:
    """As ``expand``, with the stores that are named or that a glob matches.

    A store inside a folder is still passed over, as it is usually an earlier output.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    found = {os.fspath(entry): _stores(os.fspath(entry)) for entry in given}
    others = [entry for entry, stores in found.items() if not stores]
    files = expand(others) if others or not given else []
    return sorted({*files, *(store for stores in found.values() for store in stores)})


def _stores(entry: str) -> list[str]:
    if os.path.isfile(entry) or (is_remote(entry) and not entry.rstrip("/").endswith(".zarr")):
        return []
    filesystem, path = locate(entry)
    if is_remote(entry):
        with reaching(entry):
            is_store = any(filesystem.exists(f"{path}/{mark}") for mark in _MARKS)
        return [entry.rstrip("/") + "/"] if is_store else []
    matches = [path] if os.path.isdir(path) or not path.endswith(".zarr") else glob.glob(path)
    return [
        f"{match}/"
        for match in matches
        if any(os.path.isfile(os.path.join(match, mark)) for mark in _MARKS)
    ]
