"""Plan a download and fetch its files. A file gets its name only once it is whole."""

import hashlib
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import h5py

from smgrid.core.errors import SmgridError, option
from smgrid.core.paths import is_remote, locate
from smgrid.earthdata import network
from smgrid.earthdata.catalogue import RemoteFile, choose, search
from smgrid.earthdata.network import AccessRefused, Failure, TransientFailure
from smgrid.grids.box import parse_box
from smgrid.grids.slots import parse_period
from smgrid.parallel.tasks import tracker

_PART = ".smgrid-part"
_THREADS = 4
_FAILURES_IN_A_ROW = 12  # then the service is down, and the rest need not wait out their retries
_ABANDONED_AFTER = 3600  # seconds


def looks_whole(file: RemoteFile, path: Path) -> bool:
    """Whether a file from an earlier run, or from another tool, can be kept."""
    if not path.is_file():
        return False
    size = path.stat().st_size
    if file.size_is_exact:
        return size == file.size
    # Opening a hundred thousand files takes minutes, so a size that rounds rightly is enough.
    return (file.size is not None and abs(size - file.size) < 16) or _is_granule(path)


def _is_granule(path: Path) -> bool:
    """Not a login page, nor an HDF5 file shorter than its own header says."""
    try:
        with path.open("rb") as stream:
            if stream.read(4).startswith((b"CDF", b"\x0e\x03\x13\x01")):  # NetCDF-3, HDF4
                return True
        h5py.File(path, locking=False).close()
    except OSError:
        return False
    return True


def fetch(files: list[RemoteFile], folder: Path) -> None:
    """Fetch all that can be fetched, then raise if any could not."""
    auth, stop, local = network.log_in(), threading.Event(), threading.local()
    sessions = []

    def one(file: RemoteFile) -> None:
        if not hasattr(local, "session"):
            local.session = auth.get_session()
            sessions.append(local.session)
        network.with_retries(lambda: _fetch_once(local.session, file, folder, stop), stop)

    done, in_a_row, failed = 0, 0, {}
    pool = ThreadPoolExecutor(_THREADS)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned_parts(folder)
        with tracker.get()("Downloading", len(files)) as advance:
            futures = {pool.submit(one, file): file.name for file in files}
            for future in as_completed(futures):
                try:
                    future.result()
                    done, in_a_row = done + 1, 0
                except Failure as failure:
                    failed[futures[future]] = failure
                    in_a_row += isinstance(failure, TransientFailure | AccessRefused)
                    if in_a_row >= _FAILURES_IN_A_ROW:
                        break
                advance()
    except OSError as error:
        raise SmgridError(
            f"{folder}: cannot write there: {error.strerror}. Correct that, and the same command "
            "fetches the rest."
        ) from None
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        for session in sessions:
            session.close()
    if failed:
        name = min(failed)
        remedy = "The same command fetches the rest."
        if isinstance(failed[name], AccessRefused):
            remedy = (
                "Check that your token has not expired, and that your Earthdata profile has "
                "approved this archive and its licence."
            )
        raise SmgridError(
            f"{len(files) - done:,} of {len(files):,} file(s) were not downloaded, such as "
            f"{name}: {failed[name]}. {remedy}"
        )


def _fetch_once(session: Any, file: RemoteFile, folder: Path, stop: threading.Event) -> None:
    part = folder / f".{file.name}.{uuid4().hex[:8]}{_PART}"  # hidden, so ingest passes over it
    digest = hashlib.new(file.checksum[0], usedforsecurity=False) if file.checksum else None
    try:
        with session.get(file.url, stream=True, timeout=network.TIMEOUT) as response:
            network.check(response)
            if "html" in response.headers.get("Content-Type", ""):
                raise AccessRefused("the server sent a web page in place of the file")
            with part.open("xb") as stream:
                for chunk in response.iter_content(2**18):
                    if stop.is_set():
                        raise Failure("stopped")
                    stream.write(chunk)
                    if digest:
                        digest.update(chunk)
                stream.flush()
                os.fsync(stream.fileno())
        if file.size_is_exact and (size := part.stat().st_size) != file.size:
            raise TransientFailure(f"{size:,} bytes came, where the catalogue says {file.size:,}")
        if digest and file.checksum and digest.hexdigest() != file.checksum[1]:
            raise TransientFailure("its checksum is not the catalogue's")
        if not _is_granule(part):
            raise TransientFailure("what came is not a whole HDF or NetCDF file")
        part.replace(folder / file.name)
    finally:
        part.unlink(missing_ok=True)


def _remove_abandoned_parts(folder: Path) -> None:
    """Those of a killed run. Fresh ones may belong to a run that is still going."""
    for part in folder.glob(f".*{_PART}"):
        with suppress(FileNotFoundError):
            if time.time() - part.stat().st_mtime > _ABANDONED_AFTER:
                part.unlink()


@dataclass(frozen=True)
class Plan:
    folder: Path
    wanted: list[RemoteFile]
    lines: list[tuple[str, str]]

    def check_room(self) -> None:
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        free = shutil.disk_usage(nearest).free
        if sum(file.size or 0 for file in self.wanted) > free:
            raise SmgridError(
                f"{self.folder} has {_bytes(free)} free, too little for {amount(self.wanted)}. "
                "Choose a shorter period or another folder."
            )


def make_plan(
    products: list[str], output: str, *, bbox: str | None, start: str, end: str, overwrite: bool
) -> Plan:
    collections, box, folder = choose(products), parse_box(bbox), _folder(output)
    first, last = parse_period("start", start)[0], parse_period("end", end)[1]
    if first > last:
        raise SmgridError(f"The start, {start}, is after the end, {end}.")

    wanted, lines = [], []
    for name, collection in collections.items():
        title = f"{collection.short_name} version {collection.version}"
        if not (files := search(collection, box, first, last)):
            raise SmgridError(
                f"NASA lists no {name} files ({title}) from {start} to {end}"
                f"{f' in the box {box}' if box else ''}. "
                + (collection.note or "Check the period and the box; or the version is retired.")
            )
        missing = [file for file in files if not looks_whole(file, folder / file.name)]
        in_the_way = [file.name for file in missing if os.path.lexists(folder / file.name)]
        if in_the_way and not overwrite:
            raise SmgridError(
                f"{len(in_the_way):,} file(s) in {output} are cut short or differ from NASA's, "
                f"such as {in_the_way[0]}. Add {option('overwrite', True)} to fetch those again."
            )
        had = len(files) - len(missing)
        lines.append((name, f"{title}: {amount(missing)} to fetch, {had:,} already here"))
        wanted += missing
    return Plan(folder, wanted, [*lines, ("total", amount(wanted))])


def _folder(output: str) -> Path:
    if is_remote(output):
        raise SmgridError("Downloads go to a local folder, not to a URL.")
    folder = Path(locate(output)[1])
    if folder.exists() and not folder.is_dir():
        raise SmgridError(f"{output} is a file. Give a folder as the output.")
    return folder


def amount(files: list[RemoteFile]) -> str:
    size = _bytes(sum(file.size or 0 for file in files))
    if unknown := sum(file.size is None for file in files):
        size = (
            "size unknown" if unknown == len(files) else f"{size} and {unknown:,} of unknown size"
        )
    return f"{len(files):,} file(s), {size}"


def _bytes(count: int) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e3:.0f} kB"
