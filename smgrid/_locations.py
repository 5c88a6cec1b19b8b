"""Paths and URLs."""

import os

import fsspec
from fsspec.implementations.local import LocalFileSystem

from smgrid._errors import SmgridError

Location = str | os.PathLike[str]


def is_remote(location: Location) -> bool:
    text = os.fspath(location)
    return "://" in text and not text.startswith(("file://", "local://"))


def locate(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system and the absolute path on it, which workers can use from any folder."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise SmgridError(f"Expected a path or a URL, not {location!r}.")
    if not is_remote(location):
        local = LocalFileSystem(auto_mkdir=True)
        return local, os.path.abspath(local._strip_protocol(os.fspath(location)))
    try:
        filesystem, path = fsspec.url_to_fs(os.fspath(location))
    except (ImportError, ValueError) as error:
        raise SmgridError(f"{location}: cannot use this kind of URL: {error}") from error
    return filesystem, path.rstrip("/")


def url_of(filesystem: fsspec.AbstractFileSystem, path: str) -> str:
    return path if isinstance(filesystem, LocalFileSystem) else filesystem.unstrip_protocol(path)
