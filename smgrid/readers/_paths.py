"""From files, folders, globs and URLs to a list of files."""

import glob
import os
import warnings
from collections.abc import Iterable, Iterator

from smgrid.core._errors import SmgridError
from smgrid.core._locations import Location, is_remote, locate, reaching, url_of

Paths = Location | Iterable[Location]

# What archives and download scripts leave beside granules.
_COMPANIONS = (
    *(".cmr", ".dmrpp", ".met", ".qa", ".xml", ".json", ".md5", ".sha256"),
    *(".txt", ".md", ".pdf", ".png", ".jpg", ".log", ".py", ".sh", ".ipynb", ".ini", ".db"),
)
_ISMN_COMPANIONS = ("_static_variables.csv", ".xml", ".txt", ".pdf")
_STORES = (".zarr", ".partial")


def expand(paths: Paths) -> list[str]:
    """Every file meant, once, in order. Folders are searched to any depth."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise SmgridError("No input was given.")
    files: set[str] = set()
    for entry in (os.fspath(path) for path in given):
        found, searched = _remote(entry) if is_remote(entry) else _local(entry)
        if searched and any(path.lower().endswith(".stm") for path in found):
            found = [path for path in found if not path.lower().endswith(_ISMN_COMPANIONS)]
        companions = [path for path in found if searched and _is_companion(path)]
        if len(companions) == len(found):
            only = f", only other files such as {os.path.basename(found[0])}" if found else ""
            raise SmgridError(f"{entry} is empty: it holds no granules, stations or series{only}.")
        if companions:
            warnings.warn(
                f"Passed over {len(companions)} file(s) that are not granules, such as "
                f"{min(companions)}.",
                stacklevel=3,
            )
        files |= set(found) - set(companions)
    return sorted(files)


def _is_companion(path: str) -> bool:
    name = os.path.basename(path).lower()
    if name.startswith("crnh") and name.endswith(".txt"):  # USCRN's hourly files
        return False
    return name.endswith(_COMPANIONS) or name.startswith("~$")  # Excel's mark of an open file


def _local(entry: str) -> tuple[list[str], bool]:
    """The files, and whether they were searched for and not named."""
    _, path = locate(entry)
    if os.path.isfile(path):
        return [path], False
    matches = [path] if os.path.isdir(path) else glob.glob(path, recursive=True)
    if not matches:
        raise SmgridError(f"{entry}: no such file or folder.")
    if matches == [path] and os.path.exists(os.path.join(path, "zarr.json")):
        raise SmgridError(f"{entry} is a Zarr store, not a folder of granules.")
    return [file for match in matches for file in _walk(match, set())], True


def _walk(path: str, seen: set[str]) -> Iterator[str]:
    if not os.path.isdir(path):
        yield path
        return
    if (real := os.path.realpath(path)) in seen or path.endswith(_STORES):
        return
    seen.add(real)  # links may loop
    try:
        entries = {entry.name: entry for entry in os.scandir(path)}
    except OSError as error:
        raise SmgridError(f"{path}: cannot list this folder: {error.strerror}.") from error
    if "zarr.json" in entries:
        return
    for name, entry in entries.items():
        if not name.startswith(".") and name != "python_metadata":  # the ismn package's cache
            yield from _walk(entry.path, seen) if entry.is_dir() else [entry.path]


def _remote(entry: str) -> tuple[list[str], bool]:
    filesystem, path = locate(entry)
    with reaching(entry):
        if filesystem.isfile(path):
            return [entry], False
        keys = filesystem.glob(path) if glob.has_magic(path) else filesystem.find(path)
    if not keys:
        raise SmgridError(f"{entry}: nothing is there, or it cannot be reached.")
    stores = tuple(key.removesuffix("zarr.json") for key in keys if key.endswith("/zarr.json"))
    inner = [
        key
        for key in keys
        if not key.endswith("/")  # a folder's marker, as consoles make them
        and not key.rpartition("/")[2].startswith(".")
        and not key.startswith(stores)
        and not any(f"{suffix}/" in key for suffix in _STORES)
    ]
    return [url_of(filesystem, key) for key in inner], True
