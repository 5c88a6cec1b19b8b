"""Input files: listing folders, globs and URLs, and reading inside zips and Zarr stores."""

import glob
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, NamedTuple

import pandas as pd

from smgrid.core.errors import SmgridError, warn
from smgrid.core.limits import LARGEST_FILE, LARGEST_ZIP
from smgrid.core.paths import Location, is_remote, locate, open_binary, reaching, url_of
from smgrid.readers.problems import UnusableError

Paths = Location | Iterable[Location]

# What archives and download scripts leave beside granules.
_COMPANIONS = (
    *(".hdr", ".prj", ".stx", ".stn.csv", ".tfw", ".ovr", ".idx"),  # beside rasters and GRIB
    *(".cmr", ".dmrpp", ".met", ".qa", ".xml", ".json", ".md5", ".sha256"),
    *(".txt", ".md", ".pdf", ".png", ".jpg", ".log", ".py", ".sh", ".ipynb", ".ini", ".db"),
)
_ISMN_COMPANIONS = ("_static_variables.csv", ".xml", ".txt", ".pdf")
_STORES = (".zarr", ".partial")
_MARKS = ("zarr.json", ".zgroup")  # the files that mark a Zarr store
HEAD_BYTES = 4096  # what is read of a file to tell its format


class FrameInput(str):
    """A DataFrame in the place of a path. As text, it is what messages call it."""

    frame: pd.DataFrame

    def __new__(cls, frame: pd.DataFrame) -> "FrameInput":
        self = super().__new__(cls, "the DataFrame")
        self.frame = frame
        return self


def inputs_of(paths: Paths | pd.DataFrame) -> list[str]:
    """The files, and the Zarr stores that are named or that a glob matches. A store ends in /.

    A store inside a folder is passed over, as it is usually an earlier output.
    """
    if isinstance(paths, pd.DataFrame):
        return [FrameInput(paths)]
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    for entry in (entry for entry in given if not isinstance(entry, str | os.PathLike)):
        raise SmgridError(
            f"Expected paths or one pandas.DataFrame, but one input is a {type(entry).__name__}. "
            "Join several DataFrames with pandas.concat."
        )
    found = {os.fspath(entry): _stores(os.fspath(entry)) for entry in given}
    others = [entry for entry, stores in found.items() if not stores]
    files = expand(others) if others or not given else []
    return sorted({*files, *(store for stores in found.values() for store in stores)})


def expand(paths: Paths) -> list[str]:
    """Each file once, in order. Folders are searched to any depth."""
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
            warn(
                f"Passed over {len(companions)} file(s) that are not granules, such as "
                f"{min(companions)}."
            )
        files |= set(found) - set(companions)
    return sorted(files)


def _is_companion(path: str) -> bool:
    name = os.path.basename(path).lower()
    if name.startswith(("crnh", "crnd")) and name.endswith(".txt"):  # USCRN's files
        return False
    if name.startswith("spl") and name.endswith(("-lookup.csv", "-statistics.csv", "-qa.csv")):
        return True  # what AppEEARS adds to SMAP's GeoTIFFs
    return name.endswith(_COMPANIONS) or name.startswith("~$")  # Excel's mark of an open file


def _local(entry: str) -> tuple[list[str], bool]:
    """The files, and whether they were found by a search."""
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


class Member(NamedTuple):
    """A file, which may be inside a zip."""

    path: str
    inner: str = ""  # its name in the zip at that path

    def __str__(self) -> str:
        return f"{self.path}/{self.inner}" if self.inner else self.path


class FileOpener(ExitStack):
    """Reads files, in zips too. It keeps the last zip open, since a large one is slow to list."""

    _last: tuple[str, zipfile.ZipFile] | None = None

    def members(self, path: str) -> list[Member]:
        entries = [entry for entry in self._zip(path).infolist() if entry.filename[-1:] != "/"]
        if self.unpacked_size(path) > LARGEST_ZIP:
            raise UnusableError(
                f"it unpacks to over {LARGEST_ZIP / 1e9:g} GB; request less at once"
            )
        return [Member(path, entry.filename) for entry in entries]

    def unpacked_size(self, path: str) -> int:
        return sum(entry.file_size for entry in self._zip(path).infolist())

    def start(self, member: Member, size: int) -> bytes:
        with self._open(member) as file:
            return file.read(size)

    def read(self, member: Member) -> bytes:
        if os.path.isfile(str(member)) and os.path.getsize(member.path) > LARGEST_FILE:
            raise _too_large()
        if len(content := self.start(member, LARGEST_FILE + 1)) > LARGEST_FILE:
            raise _too_large()
        return content

    def _open(self, member: Member) -> IO[bytes]:
        if not member.inner:
            return open_binary(member.path)
        archive = self._zip(member.path)
        entry = archive.getinfo(member.inner)
        if entry.file_size > LARGEST_FILE:
            raise _too_large()
        # zipfile can bound what it inflates for these two methods only.
        if entry.flag_bits & 1 or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
            raise UnusableError("it is encrypted or unusually compressed; unzip it first")
        return archive.open(entry)

    def _zip(self, path: str) -> zipfile.ZipFile:
        if self._last is None or self._last[0] != path:
            self._last = None
            self.close()
            file = self.enter_context(open_binary(path))
            self._last = path, self.enter_context(zipfile.ZipFile(file))
        return self._last[1]


@contextmanager
def local_copy(path: str) -> Iterator[str]:
    """For libraries that open only local files."""
    if "://" not in path:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with open_binary(path) as remote, open(copy := os.path.join(folder, "copy"), "wb") as file:
            shutil.copyfileobj(remote, file)
        yield copy


def _too_large() -> UnusableError:
    return UnusableError(f"it is over the limit of {LARGEST_FILE / 1e6:g} MB; split it by period")
