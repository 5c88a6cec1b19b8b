"""Paths and URLs: reaching a file system, and writing a file whole or not at all."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import fsspec
from fsspec.implementations.local import LocalFileSystem

from smgrid.core.errors import SmgridError, TransientError, command
from smgrid.core.extras import require

Location = str | os.PathLike[str]

# Others change what we have listed: workers, a second command, even Zarr's own connection.
_UNCACHED = {"use_listings_cache": False}
_BLOCK_BYTES = 2**21
_NETWORK_LIBRARIES = ("aiobotocore", "aiohttp", "botocore", "fsspec", "gcsfs")
_VERSION_MARKS = ("ETag", "etag", "mtime", "LastModified", "updated", "created")


def is_remote(location: Location) -> bool:
    text = os.fspath(location)
    return "://" in text and not text.startswith(("file://", "local://"))


def locate(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system and the absolute path on it, which workers can use from any folder."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise SmgridError(f"Expected a path or a URL, not {location!r}.")
    text = os.fspath(location)
    if not is_remote(text):
        local = LocalFileSystem(auto_mkdir=True)
        return local, os.path.abspath(local._strip_protocol(text))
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
    """What Zarr and xarray need with the URL, to reach it as ``locate`` does."""
    return dict(_UNCACHED) if is_remote(url) else None


def version_of(details: Mapping[str, Any]) -> str:
    """From a file's details, what changes with it. A listing and a look-up give the same."""
    mark = next((details[name] for name in _VERSION_MARKS if details.get(name)), "")
    return f"{details.get('size')} {mark}"


@contextmanager
def reaching(location: object, verb: str = "read") -> Iterator[None]:
    """A failure of the disk or the network names the place, and is not blamed on its content."""
    try:
        yield
    except Exception as error:
        library = type(error).__module__.partition(".")[0]
        if not isinstance(error, OSError) and library not in _NETWORK_LIBRARIES:
            raise
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise TransientError(
            f"{location}: cannot {verb} it: {cause.splitlines()[0].rstrip('.')}. Once that is "
            "mended, the same command goes on from what was finished."
        ) from error


def open_binary(path: str) -> IO[bytes]:
    if "://" not in path:
        return open(path, "rb")
    filesystem, key = locate(path)
    with _unless_absent(path):
        # In blocks, as a scan needs a few kB of a granule that may hold 700 MB.
        file = filesystem.open(key, block_size=_BLOCK_BYTES, cache_type="blockcache")
    return io.BufferedReader(_RemoteFile(file, path))


def read_bytes(path: str) -> bytes:
    filesystem, key = locate(path)
    with _unless_absent(path):
        return filesystem.cat_file(key)


@contextmanager
def _unless_absent(path: str) -> Iterator[None]:
    """As ``reaching``, but a file that is gone is the file's own fault."""
    try:
        yield
    except FileNotFoundError:
        raise
    except Exception:
        with reaching(path):
            raise


class _RemoteFile(io.RawIOBase):
    """Keeps a parser from taking a network failure for a damaged file, which may be skipped."""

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
    return Path(os.fspath(output).removeprefix("file://")).expanduser()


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
        raise SmgridError(f"{existing[0]} exists{more}. Use --overwrite, or choose another name.")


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
    """A failure of the disk names the output."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise SmgridError(f"Cannot write {output}: {cause}. Choose another place.") from error


@contextmanager
def replacing(path: Location) -> Iterator[Path]:
    """A file to write beside ``path``, which takes its place if all goes well."""
    target = Path(path)
    draft = target.with_name(f".{uuid4().hex}.partial")
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def check_store_name(store: Location) -> None:
    """Refuse to make a Zarr folder under a name that promises another format."""
    suffix = Path(store).suffix.lower()
    if suffix in (".nc", ".nc4", ".tif", ".tiff", ".csv", ".tsv", ".xls", ".xlsx", ".h5", ".html"):
        raise SmgridError(
            f"{store}: this writes a Zarr store, so end its name in .zarr. "
            f"{command('export')} writes NetCDF, GeoTIFF and CSV."
        )
