"""Local files as results: whether one may be written, and writing it whole or not at all."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from smgrid.core._errors import SmgridError
from smgrid.core._locations import Location, is_remote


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
