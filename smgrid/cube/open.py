"""Open a store or a NetCDF file as a cube, and verify that a store is whole."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import dask.array
import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize
from fsspec import AbstractFileSystem
from xarray.backends import NetCDF4DataStore
from zarr.codecs import Crc32cCodec

from smgrid.core.errors import SmgridError, TransientError, command, spelled, warn
from smgrid.core.paths import (
    Location,
    is_remote,
    locate,
    reaching,
    storage_options,
    url_of,
    version_of,
)
from smgrid.cube.blocks import block_shape
from smgrid.cube.build import is_begun
from smgrid.cube.schema import (
    LEDGER_GROUP,
    UNFINISHED_KEY,
    check_storable,
    pixel_dims,
    unfinished_error,
)
from smgrid.cube.store import (
    MANIFEST_FILE,
    DamageError,
    chunk_name,
    damage_error,
    edition_of,
    list_files,
    missing_files,
    open_array,
)
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.cf import LIBRARY
from smgrid.readers.netcdf3 import check_whole
from smgrid.readers.problems import UnusableError

_CHUNKS_A_TASK = 16


def open_store(store: Location) -> xr.Dataset:
    """Open a cube or product lazily, in blocks of pixels with all of time.

    ``store`` is a Zarr store at a path or an fsspec URL, or a local NetCDF file. One that is
    unfinished, damaged, of a newer format, or not a cube raises ``SmgridError``.
    """
    with reaching(store):
        return _open(store)


def cube_or_none(store: Location) -> xr.Dataset | None:
    """As ``open_store``, but None if it is not a cube. A failure of the network still raises."""
    try:
        return open_store(store)
    except SmgridError as error:
        if isinstance(error, TransientError) and is_remote(store):
            raise
        return None


def is_store(store: Location) -> bool:
    """Whether it is a Zarr store, or is named as one."""
    marked = any(Path(store, name).exists() for name in ("zarr.json", ".zgroup"))
    return marked or os.fspath(store).rstrip("/\\").endswith(".zarr")


def _open(store: Location) -> xr.Dataset:
    filesystem, path = locate(store)
    url = url_of(filesystem, path)
    options: dict
    if any(filesystem.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup")):
        options = {"engine": "zarr", "consolidated": False, "storage_options": storage_options(url)}
    elif is_begun(store):
        raise unfinished_error(os.fspath(store))
    elif filesystem.isfile(path) and path.lower().endswith((".csv", ".tsv", ".xlsx")):
        raise SmgridError(
            f"{store} is a table, and this needs a cube or product. {command('ingest')} and "
            f"{command('gapfill')} make one from a table."
        )
    elif filesystem.isfile(path) and not is_remote(url):
        check_not_cut(store)
        options = {}
    elif filesystem.isfile(path):
        raise SmgridError(
            f"{store} is a single file, and only a Zarr cube opens by URL. Download it, or make "
            f"one with {command('ingest')}."
        )
    elif filesystem.exists(path):
        raise SmgridError(f"{store} is not a cube. {command('ingest')} makes one from granules.")
    else:
        raise SmgridError(f"{store}: no such file or folder.")

    edition = None if filesystem.isfile(path) else edition_of(filesystem, path)
    files = list_files(filesystem, path)
    _check_files(store, filesystem, path, files)
    try:
        file = None if options else _NetCDF(path)
        with file.in_turn() if file else nullcontext(url) as source:
            cube = xr.open_dataset(
                source, chunks=None, cache=False, decode_timedelta=False, **options
            )
            cube = cube.set_coords([name for name in ("lat", "lon") if name in cube])
            for name, variable in cube.variables.items():
                if name in cube.coords or variable.dtype.kind not in "fiub":
                    variable.load()
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        if isinstance(error, OSError) and is_remote(url):
            raise
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise DamageError(
            f"{store} is damaged, or is not a Zarr or NetCDF cube: {cause}."
        ) from error
    cube.encoding["source"] = url
    check_storable(cube)

    # The Dask arrays' names change with the store, so a resumed run notices a changed input.
    versions = {key: version_of(files[key]) for key in sorted(files)}
    blocks, token = _blocks(cube), tokenize(path, repr(versions))
    for name, array in cube.data_vars.items():
        if array.dtype.kind in "fiub":
            variable = array.variable.copy(deep=False)
            array.variable.data = dask.array.from_array(
                _Stored(variable, url, str(name), edition, file),
                chunks=tuple(blocks.get(dim, -1) for dim in array.dims),
                name=f"open-{name}-{token}",
                meta=np.empty((0,) * array.ndim, array.dtype),
                inline_array=True,  # so that blocks share no task
            )
    return cube


def _check_files(store: Location, filesystem: AbstractFileSystem, path: str, files: dict) -> None:
    """Refuse a store with chunks missing. A whole variable may have been removed on purpose."""
    missing = missing_files(filesystem, path, files)
    if not missing:
        return
    if UNFINISHED_KEY.encode() in filesystem.cat_file(f"{path}/zarr.json"):
        raise unfinished_error(os.fspath(store))
    present = {key.partition("/")[0] for key in files}
    if lost := [key for key in missing if key.partition("/")[0] in present]:
        raise damage_error(store, "are missing", lost)
    if gone := sorted({key.partition("/")[0] for key in missing} - {LEDGER_GROUP}):
        warn(f"{store} has lost {', '.join(gone)} since it was written.")


def check_not_cut(path: Location) -> None:
    """Refuse a local NetCDF-3 file that is cut short, which xarray would fill up with zeros."""
    try:
        if os.path.isfile(local := locate(path)[1]):
            check_whole(local)
    except UnusableError as error:
        raise DamageError(f"{path}: {error}.") from None


class _NetCDF:
    """A file that is open only while one thread reads it, as the library crashes on two.

    xarray's own lock does not cover reading attributes, or closing a file that is no longer used.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._edition = self._stat()
        with LIBRARY:
            self._store = NetCDF4DataStore.open(path)
            self._store.close()

    @contextmanager
    def in_turn(self) -> Iterator[Any]:
        if self._stat() != self._edition:
            raise _replaced(self._path)
        with LIBRARY:
            try:
                yield self._store
            finally:
                self._store.close()

    def _stat(self) -> tuple[int, int] | None:
        found = os.stat(self._path) if os.path.exists(self._path) else None
        return found and (found.st_size, found.st_mtime_ns)


def _replaced(url: str) -> TransientError:
    return TransientError(
        f"{url} was replaced or removed after it was opened, or a worker cannot see it. Open it "
        "again."
    )


class _Stored:
    """A variable on disk. If a read fails, the error names the store and the variable."""

    def __init__(
        self,
        variable: xr.Variable,
        url: str,
        name: str,
        edition: bytes | None,
        file: _NetCDF | None,
    ) -> None:
        self._file = file
        self._variable, self._url, self._name, self._edition = variable, url, name, edition
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: tuple) -> np.ndarray:
        with reaching(self._url), self._file.in_turn() if self._file else nullcontext():
            try:
                values = self._variable[key].values
            except (RuntimeError, ValueError) as error:  # what codecs raise
                self._check_edition()
                raise DamageError(
                    f"{self._url}: {self._name} is damaged ({error}). Copy or make it again."
                ) from error
            self._check_edition()
        return values

    def _check_edition(self) -> None:
        """Without this, a result could mix two stores, or read an unreachable one as empty."""
        if self._edition and edition_of(*locate(self._url)) != self._edition:
            raise _replaced(self._url)


def _blocks(cube: xr.Dataset) -> dict:
    dims = pixel_dims(cube)
    for array in cube.data_vars.values():
        stored = array.encoding.get("preferred_chunks", {})
        if "chunks" in array.encoding and stored.get("time", 0) >= cube.sizes.get("time", 0):
            return {dim: stored.get(dim, -1) for dim in dims}
    return block_shape(cube.sizes, dims)


class Problem(NamedTuple):
    """One file that cannot be used. ``fault`` is ``"missing"`` or ``"corrupt"``."""

    file: str
    fault: Literal["missing", "corrupt"]

    def __str__(self) -> str:
        return f"{self.file} is {self.fault}"


@dataclass(frozen=True, repr=False)
class Problems(Sequence[Problem]):
    """What ``verify`` found. Like a list, it is empty and false if nothing is wrong."""

    _problems: tuple[Problem, ...]
    chunks: int
    checksummed: bool
    _message: str

    @property
    def missing(self) -> list[str]:
        return [problem.file for problem in self if problem.fault == "missing"]

    @property
    def corrupt(self) -> list[str]:
        return [problem.file for problem in self if problem.fault == "corrupt"]

    def __len__(self) -> int:
        return len(self._problems)

    def __getitem__(self, index: Any) -> Any:
        return self._problems[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problems | list | tuple) and list(self) == list(other)

    def __repr__(self) -> str:
        return spelled(self._message)


def verify(store: Location) -> Problems:
    """Read all of a store, and give the files that are missing or corrupt.

    It runs on the current Dask client, if there is one.

    Parameters
    ----------
    store
        A Zarr store at a path or an fsspec URL, or a local NetCDF file.

    Returns
    -------
    Problems
        A sequence of ``(file, fault)``, which is empty if nothing is wrong. Printing it gives a
        summary. ``missing`` and ``corrupt`` list the files, and ``chunks`` counts those that
        were read. ``checksummed`` is False for a NetCDF file or another tool's store. These lack
        smgrid's list of chunks or its checksums, so damage to them may not show.

    Raises
    ------
    SmgridError
        If there is no such store, it is unfinished, or the disk or the network fails.

    Examples
    --------
    >>> smgrid.write(smgrid.sample(), "cube.zarr")
    >>> list(smgrid.verify("cube.zarr"))
    []
    >>> import os
    >>> os.remove("cube.zarr/precipitation/c/0/0/0")
    >>> for problem in smgrid.verify("cube.zarr"):
    ...     print(problem)
    precipitation/c/0/0/0 is missing
    """
    filesystem, path = locate(store)
    with reaching(store):
        files = list_files(filesystem, path) if filesystem.isdir(path) else {}
        if MANIFEST_FILE not in files:
            return _verify_by_reading(store)
        missing = missing_files(filesystem, path, files)
        missing += [] if "zarr.json" in files else ["zarr.json"]
        arrays, corrupt = _arrays(store, files)
        tasks, count = [], 0
        for name, array in arrays.items():
            every = np.ndindex(array.cdata_shape if array.ndim else ())
            stored = [index for index in every if chunk_name(name, index) in files]
            count += len(stored)
            for first in range(0, len(stored), _CHUNKS_A_TASK):
                indices = stored[first : first + _CHUNKS_A_TASK]
                tasks.append(task(_corrupt_chunks, name, array, indices))
        corrupt += [key for keys in run_tasks("Verifying", tasks) for key in keys]

    corrupt = list(dict.fromkeys([key for key in missing if key in files] + corrupt))
    problems = [Problem(key, "missing") for key in missing if key not in files]
    problems += [Problem(key, "corrupt") for key in corrupt]
    checksummed = all(
        any(isinstance(codec, Crc32cCodec) for codec in array.compressors)
        for array in arrays.values()
    )
    if not problems:
        return _no_problems(count, checksummed)
    error = damage_error(store, "cannot be used", [str(each) for each in problems])
    return Problems(tuple(problems), count, checksummed, error.text)


def _arrays(store: Location, files: Iterable[str]) -> tuple[dict[str, zarr.Array], list[str]]:
    """The arrays of a store, and its metadata files that cannot be read."""
    filesystem, path = locate(store)
    arrays, corrupt = {}, []
    for key in (key for key in files if key.endswith("zarr.json")):
        try:
            node = json.loads(filesystem.cat_file(f"{path}/{key}"))
            if UNFINISHED_KEY in node.get("attributes", {}):
                raise unfinished_error(str(store))
            if node["node_type"] == "array":
                name = key.removesuffix("/zarr.json")
                arrays[name] = open_array(url_of(filesystem, path), name)
        except (ValueError, KeyError, TypeError, AttributeError):
            corrupt.append(key)
    return arrays, corrupt


def _corrupt_chunks(name: str, array: zarr.Array, indices: list[tuple[int, ...]]) -> list[str]:
    corrupt = []
    for index in indices:
        try:
            array.blocks[index] if index else array[()]
        except (RuntimeError, ValueError):  # what codecs raise
            corrupt.append(chunk_name(name, index))
    return corrupt


def _verify_by_reading(store: Location) -> Problems:
    """A NetCDF file or another tool's store has no manifest, so only a failed read shows damage."""
    try:
        lazy = [array.data for array in open_store(store).data_vars.values() if array.chunks]
        blocks = [block for array in lazy for block in array.to_delayed().ravel()]
        run_tasks("Verifying", [block.size for block in blocks])
    except DamageError as error:
        return Problems((Problem(os.fspath(store), "corrupt"),), 0, False, error.text)
    return _no_problems(len(blocks), False)


def _no_problems(chunks: int, checksummed: bool) -> Problems:
    message = f"Verified: all {chunks:,} chunks are there, and match their checksums."
    if not checksummed:
        message = (
            f"All {chunks:,} chunks can be read. It lacks smgrid's list of chunks or its "
            "checksums, so a lost or altered one may not show."
        )
    return Problems((), chunks, checksummed, message)
