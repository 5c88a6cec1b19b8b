"""Paths and URLs: read from them, check an output, and write a file whole or not at all."""

import errno
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import fsspec
from fsspec.implementations.local import LocalFileSystem

from smgrid.core.errors import SmgridError, TransientError, command, option
from smgrid.core.extras import require

Location = str | os.PathLike[str]

FORMAT_KEY = "smgrid_format_version"  # the attribute that marks a store as written by smgrid
PARTIAL = ".partial"  # a store is built in a folder of its name with this suffix

_NOT_ZARR = (".nc", ".nc4", ".tif", ".tiff", ".csv", ".tsv", ".xls", ".xlsx", ".h5", ".html")
# A cached listing would go stale, since workers, other commands and Zarr itself change the files.
_UNCACHED = {"use_listings_cache": False}
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EBADF)
_BLOCK_BYTES = 2**21
_NETWORK_LIBRARIES = ("aiobotocore", "aiohttp", "botocore", "fsspec", "gcsfs")
_VERSION_MARKS = ("ETag", "etag", "mtime", "LastModified", "updated", "created")


def is_remote(location: Location) -> bool:
    text = os.fspath(location)
    return "://" in text and not text.startswith(("file://", "local://"))


def file_name(path: Location) -> str:
    """The last part of a path or a URL, with the separators of Windows or of any other system."""
    return re.split(r"[/\\]", os.fspath(path).rstrip("/\\"))[-1]


def file_stem(path: Location) -> str:
    return os.path.splitext(file_name(path))[0]


def locate(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system and the absolute path on it, which workers can use from any folder."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise SmgridError(f"Expected a path or a URL, not {location!r}.")
    text = os.fspath(location)
    if not is_remote(text):
        local = LocalFileSystem(auto_mkdir=True)
        return local, os.path.abspath(fsspec.core.strip_protocol(text))
    if text.startswith(("s3://", "s3a://")):
        require("s3fs", "s3")
    try:
        filesystem, path = fsspec.url_to_fs(text, **_UNCACHED)
    except (ImportError, ValueError) as error:
        raise SmgridError(f"{location}: cannot use this kind of URL: {error}") from error
    return filesystem, path.rstrip("/")


def url_of(filesystem: fsspec.AbstractFileSystem, path: str) -> str:
    return path if isinstance(filesystem, LocalFileSystem) else filesystem.unstrip_protocol(path)


def storage_options(url: str) -> dict[str, Any] | None:
    """The options with which Zarr and xarray open a URL in the same way as ``locate``."""
    takes_options = is_remote(url) and not url.startswith("memory://")
    return dict(_UNCACHED) if takes_options else None


def version_of(details: Mapping[str, Any]) -> str:
    """Text that changes when the file does, from the details of a listing or of a look-up."""
    mark = next((details[name] for name in _VERSION_MARKS if details.get(name)), "")
    return f"{details.get('size')} {mark}"


@contextmanager
def reaching(location: object, verb: str = "read") -> Iterator[None]:
    """Turn a failure of the disk or the network into a ``TransientError`` that names the place."""
    try:
        yield
    except Exception as error:
        library = type(error).__module__.partition(".")[0]
        if not isinstance(error, OSError) and library not in _NETWORK_LIBRARIES:
            raise
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise TransientError(
            f"{location}: cannot {verb} it: {cause.splitlines()[0].rstrip('.')}. Fix that, and "
            "run it again to resume."
        ) from error


def open_binary(path: str) -> IO[bytes]:
    if "://" not in path:
        return open(path, "rb")
    filesystem, key = locate(path)
    with _unless_absent(path):
        # Read in blocks, since a scan needs a few kB of a granule that may hold 700 MB.
        file = filesystem.open(key, block_size=_BLOCK_BYTES, cache_type="blockcache")
    return io.BufferedReader(_RemoteFile(file, path))


def read_bytes(path: str) -> bytes:
    filesystem, key = locate(path)
    with _unless_absent(path):
        return filesystem.cat_file(key)


@contextmanager
def _unless_absent(path: str) -> Iterator[None]:
    """As ``reaching``, but a missing file still raises ``FileNotFoundError``."""
    try:
        yield
    except FileNotFoundError:
        raise
    except Exception:
        with reaching(path):
            raise


class _RemoteFile(io.RawIOBase):
    """A remote file whose network failures are not mistaken for damage, and so are not skipped."""

    def __init__(self, file: Any, path: str) -> None:
        self._file, self._path = file, path

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with reaching(self._path):
            return self._file.readinto(buffer)

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._file.__exit__(None, None, None)


def local_path(output: Location) -> Path:
    if not os.fspath(output):
        raise SmgridError("The output has no name. Give one.")
    if is_remote(output):
        raise SmgridError(f"{output}: only a Zarr store can go to a URL. Name a local path.")
    is_url = os.fspath(output).startswith("file://")  # on Windows, as in file:///C:/results
    return Path(locate(output)[1] if is_url else output).expanduser()


def check_files(paths: Sequence[Path], inputs: Iterable[str | None], overwrite: bool) -> None:
    """Raise unless all these files of one folder may be written. Call it before any long work."""
    existing = [path for path in paths if os.path.lexists(path)]
    places = [p for p in (*existing, *Path(os.path.realpath(paths[0])).parents) if p.exists()]
    for source in (os.path.expanduser(each) for each in inputs if each):
        if os.path.exists(source) and any(os.path.samefile(place, source) for place in places):
            raise SmgridError(
                f"{paths[0]} is, or lies in, the input {source}. Choose another output."
            )
    if odd := [path for path in existing if not path.is_file()]:
        raise SmgridError(f"{odd[0]} exists and is not a file. Choose another name.")
    if existing and not overwrite:
        more = f", as do {len(existing) - 1:,} more of the files" if existing[1:] else ""
        raise SmgridError(
            f"{existing[0]} exists{more}. Use {option('overwrite', True)}, or choose another name."
        )


def checked_file(output: Location, inputs: Iterable[str | None], overwrite: bool) -> Path:
    check_files([path := local_path(output)], inputs, overwrite)
    return path


def checked_folder(
    output: Location, names: Iterable[str], inputs: Iterable[str | None], overwrite: bool
) -> Path:
    """The folder, if the files with these names may be written in it."""
    folder = local_path(output)
    if folder.is_file() or (folder / "zarr.json").exists():
        raise SmgridError(f"{output} is a file or a Zarr store. Choose a folder for the results.")
    check_files([folder / name for name in names], inputs, overwrite)
    return folder


@contextmanager
def writing(output: Location) -> Iterator[None]:
    """Turn a failure of the disk into an error that names the output."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise SmgridError(f"Cannot write {output}: {cause}. Choose another place.") from error


@contextmanager
def replacing(path: Location) -> Iterator[Path]:
    """Give a temporary file to write. It replaces ``path`` if there is no error."""
    target = Path(path)
    draft = target.with_name(f".{uuid4().hex}.partial")
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            sync_to_disk(draft)
            os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def sync_to_disk(path: Location) -> None:
    """Wait until a file, or a folder's list of names, would outlast a power cut."""
    if os.name == "nt" and os.path.isdir(path):  # Windows cannot open a folder
        return
    try:
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    except PermissionError:  # a folder may allow writing and not reading
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def check_store(store: Location, inputs: Iterable[str | None], overwrite: bool) -> None:
    """Raise unless a Zarr store may be written here. It is quick, so call it before long work."""
    if os.path.realpath(store) in (os.path.realpath(path) for path in inputs if path):
        raise SmgridError(f"{store} is an input too. Choose another output.")
    check_store_name(store)
    check_target(store, overwrite)


def check_store_name(store: Location) -> None:
    """Refuse to make a Zarr folder under a name that promises another format."""
    if Path(store).suffix.lower() in _NOT_ZARR:
        raise SmgridError(
            f"{store}: this writes a Zarr store, so end its name in .zarr. "
            f"{command('export')} writes NetCDF, GeoTIFF and CSV."
        )


def check_target(store: Location, overwrite: bool) -> None:
    """Raise if something is at ``store`` that may not be replaced."""
    filesystem, target = locate_store(store)
    with reaching(store, "write"):
        if any(filesystem.exists(f"{job}/whole") for job in job_folders(filesystem, target)):
            return  # an interrupted run has built the store, and only has to move it into place
        if not filesystem.exists(target):
            return
        if filesystem.isdir(target) and not filesystem.ls(target):
            return
        replaceable = is_smgrid_store(filesystem, target)
    if not replaceable:
        raise SmgridError(
            f"{store} exists and is not an smgrid cube, so it is never replaced. Choose another "
            "output."
        )
    if not overwrite:
        raise SmgridError(f"{store} exists. Use {option('overwrite', True)} to replace it.")


def locate_store(store: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """As ``locate``, but it follows links, so that a store is built on its own disk."""
    filesystem, target = locate(store)
    return filesystem, target if is_remote(store) else os.path.realpath(target)


def job_folders(filesystem: fsspec.AbstractFileSystem, target: str) -> list[str]:
    """The work folders of unfinished runs on a store. ``smgrid.cube.build`` describes them."""
    if not filesystem.isdir(folder := target + PARTIAL):
        return []
    names = (path.rpartition("/")[2] for path in filesystem.ls(folder, detail=False))
    return [f"{folder}/{name}" for name in names if re.fullmatch(r"job-[0-9a-f]{16}", name)]


def is_smgrid_store(filesystem: fsspec.AbstractFileSystem, target: str) -> bool:
    try:
        return FORMAT_KEY in json.loads(filesystem.cat_file(f"{target}/zarr.json"))["attributes"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False
    except (ValueError, KeyError, TypeError):
        return False
