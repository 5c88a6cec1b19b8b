"""Fetching granules, subsets and series. A file gets its name only once it is whole."""

import hashlib
import io
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote
from uuid import uuid4

import h5py

from smgrid.core.errors import SmgridError, TransientError, warn
from smgrid.core.words import byte_size
from smgrid.earthdata import network
from smgrid.earthdata.catalogue import HALF_HOUR, RemoteFile, search
from smgrid.earthdata.giovanni import Series
from smgrid.earthdata.network import AccessRefused, Client, Failure, Stopped, TransientFailure
from smgrid.earthdata.subsets import SMAP_GRIDS, Subset
from smgrid.parallel.tasks import tracker

_PART = ".smgrid-part"
_ABANDONED_AFTER = 3600  # seconds
_FAILURES_IN_A_ROW = 12  # then the service is down, and the rest need not wait for their retries
_SUBSET_TRIES = 4
_LONGEST_QUERY = 2000  # characters; a longer one goes by POST, as NASA's own clients send it
_RANGE_BYTES = 2**16
_BYTES_BY_RANGES = 10_000_000  # of one SMAP granule, roughly
_MOST_FALLBACK_BYTES = 50e9  # of whole granules in one run; beyond it, waiting is the better way
_MOST_OPTIONAL_BYTES = 10e9  # the same, for a product that the work can do without


@dataclass(frozen=True)
class Transfer:
    """A whole granule, a subset of one, or a series from Giovanni, and where it goes."""

    product: str
    folder: Path
    source: RemoteFile | Series
    subset: Subset | None = None

    @property
    def path(self) -> Path:
        if isinstance(self.source, Series):
            return self.folder / self.source.file_name
        name = self.source.name
        return self.folder / (self.subset.file_name(name) if self.subset else name)

    @property
    def requests(self) -> int:
        return len(self.source.cells) if isinstance(self.source, Series) else 1

    @property
    def likely_bytes(self) -> int | None:
        if isinstance(self.source, Series):
            return self.source.likely_bytes
        return self.subset.likely_bytes if self.subset else self.source.size


# One way to fetch. It gives what is left to fetch, if anything.
_Way = Callable[[Transfer], Transfer | None]


def looks_whole(file: RemoteFile, path: Path) -> bool:
    """Whether a granule from an earlier run, or from another tool, can be kept."""
    if not path.is_file():
        return False
    size = path.stat().st_size
    if file.size_is_exact:
        return size == file.size
    # Opening a hundred thousand files takes minutes, so a size that rounds rightly is enough.
    return (file.size is not None and abs(size - file.size) < 16) or is_whole(path)


def fetch(transfers: list[Transfer], optional: tuple[str, ...] = ()) -> list[Path]:
    """Fetch all that can be fetched, then raise if any could not. ``optional`` products only warn.

    What fails as a subset or a series is fetched in a second round, once its cost has been said.
    """
    with Client() as client:
        client.log_in()
        run = _Run(client, optional)
        try:
            for folder in {each.folder for each in transfers}:
                folder.mkdir(parents=True, exist_ok=True)
                _remove_abandoned_parts(folder)
            failed = run.all("Downloading", transfers, run.as_planned)
            if instead := run.subsets_for_series(failed):
                failed |= run.all("Downloading subsets", instead, run.as_planned)
            if cut_here := run.subsets_to_cut(failed):
                failed |= run.all("Reading whole granules", cut_here, run.from_granule)
        except OSError as error:
            raise SmgridError(
                f"{transfers[0].folder}: cannot write there: {error.strerror}. Correct that, and "
                "the same command fetches the rest."
            ) from None
    _report(failed, len(run.fetched), optional)
    return run.fetched


def subset_of(client: Client, file: RemoteFile, subset: Subset) -> bytes:
    """One try at OPeNDAP's answer."""
    url, query = f"{file.opendap}.dap.nc4", quote(subset.expression, safe="")
    form = {"dap4.ce": subset.expression} if len(query) > _LONGEST_QUERY else None

    def ask(form: dict[str, str] | None) -> bytes:
        address = url if form else f"{url}?dap4.ce={query}"
        with client.open(address, data=form, headers={"Accept-Encoding": "identity"}) as answer:
            return b"".join(client.chunks(answer))

    try:
        content = ask(form)
    except Failure as failure:
        if not (form and failure.status in (405, 501)):
            raise
        content = ask(None)
    subset.check(content)
    return content


class RangeReader(io.RawIOBase):
    """A granule on NASA's file host, of which only the blocks that are read are fetched."""

    def __init__(self, client: Client, url: str) -> None:
        self._client, self._url, self._signed = client, url, False
        self._position = self._size = 0
        self._blocks: dict[int, bytes] = {}
        self._fetch(0, 0)

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        numbers = range(start // _RANGE_BYTES, (stop - 1) // _RANGE_BYTES + 1)
        if missing := [number for number in numbers if number not in self._blocks]:
            self._fetch(missing[0], missing[-1])
        content = b"".join(self._blocks[number] for number in numbers)
        count = max(stop - start, 0)
        buffer[:count] = content[start % _RANGE_BYTES :][:count]
        self._position += count
        return count

    def _fetch(self, first: int, last: int) -> None:
        start, stop = first * _RANGE_BYTES, (last + 1) * _RANGE_BYTES
        asked = {"Range": f"bytes={start}-{min(stop, self._size or stop) - 1}"}

        def ask() -> bytes:
            with self._client.open(self._url, headers=asked, anonymous=self._signed) as answer:
                sent, _, size = answer.headers.get("Content-Range", "").partition("/")
                if not (answer.status_code == 206 and size.isdecimal()):
                    raise Failure("the server does not send parts of a file", answer.status_code)
                content = b"".join(self._client.chunks(answer))
            if len(content) != min(stop, int(size)) - start or f" {start}-" not in sent:
                raise TransientFailure("a part of the file came cut short")
            # Going through the redirect each time would be several times slower.
            self._signed = self._signed or "Authorization" not in answer.request.headers
            self._url, self._size = answer.url, int(size)
            return content

        content = self._client.with_retries(ask, again=network.INSIST)
        for number in range(first, last + 1):
            self._blocks[number] = content[(number - first) * _RANGE_BYTES :][:_RANGE_BYTES]


class _Run:
    def __init__(self, client: Client, optional: tuple[str, ...]) -> None:
        self.fetched: list[Path] = []
        self._client, self._optional = client, optional
        self._in_a_row: Counter[str] = Counter()  # failures, by product
        self._given_up: dict[str, Failure] = {}  # by product
        self._fallback_bytes = 0
        self._once = threading.Lock()

    def all(self, label: str, transfers: list[Transfer], way: _Way) -> dict[Transfer, Failure]:
        """Run ``way`` on each, and give those that failed. A refusal stops the run."""
        failed, pool = {}, ThreadPoolExecutor(network.CONNECTIONS)
        self._in_a_row.clear()
        self._given_up.clear()
        try:
            with tracker.get()(label, len(transfers)) as advance:
                futures = [pool.submit(self._one, way, each) for each in transfers]
                for future in as_completed(futures):
                    if (outcome := future.result()) is not None:
                        failed[outcome[0]] = outcome[1]
                    advance()
        except BaseException:
            self._client.stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return failed

    def _one(self, way: _Way, transfer: Transfer) -> tuple[Transfer, Failure] | None:
        product = transfer.product
        if product in self._given_up:
            return transfer, self._given_up[product]
        try:
            rest = way(transfer)
        except Stopped:
            return None
        except AccessRefused as refusal:
            # Giovanni has a monthly quota, so its 403 need not mean that subsets fail too.
            only_giovanni = isinstance(transfer.source, Series) and refusal.status == 403
            if product not in self._optional and not only_giovanni:
                self._client.stop.set()
                raise SmgridError(f"Cannot fetch {product}: {refusal}. {refusal.remedy}") from None
            return transfer, self._given_up.setdefault(product, refusal)
        except Failure as failure:
            self._in_a_row[product] += isinstance(failure, TransientFailure)
            if self._in_a_row[product] >= _FAILURES_IN_A_ROW:
                self._given_up[product] = failure
            return transfer, failure
        self._in_a_row[product] = 0
        return (rest, Failure("its record ends early")) if rest else None

    def as_planned(self, transfer: Transfer) -> Transfer | None:
        """Gives what is left to fetch, if a series ends early."""
        source, subset, client = transfer.source, transfer.subset, self._client
        if isinstance(source, Series):
            rates = source.rates(client)
            end = source.span[0] + len(rates) * HALF_HOUR
            if len(rates):
                came = replace(transfer, source=replace(source, span=(source.span[0], end - 1)))
                self._save(came.path, source.as_file(rates))
            rest = replace(transfer, source=replace(source, span=(end, source.span[1])))
            return rest if end < source.span[1] else None
        if subset is None:
            with _part_for(transfer.path) as part:
                client.with_retries(lambda: self._whole(source, part))
                part.replace(transfer.path)
            self.fetched.append(transfer.path)
            return None
        content = client.with_retries(lambda: subset_of(client, source, subset), _SUBSET_TRIES)
        self._save(transfer.path, content)
        return None

    def from_granule(self, transfer: Transfer) -> None:
        """Cut the subset here: from the parts of SMAP's large files, or else from the whole."""
        file, subset = transfer.source, transfer.subset
        assert isinstance(file, RemoteFile)
        assert subset is not None
        if transfer.product in SMAP_GRIDS:
            try:
                reader = RangeReader(self._client, file.url)
            except Failure as failure:
                if failure.status != 200:
                    raise
                self._warn_of_no_ranges(file)
            else:
                return self._save(transfer.path, subset.cut(reader))  # type: ignore[arg-type]
        if self._fallback_bytes > _MOST_FALLBACK_BYTES:
            raise Failure(
                f"OPeNDAP fails, and one run takes at most {byte_size(_MOST_FALLBACK_BYTES)} of "
                "whole granules in its place"
            )
        with _part_for(transfer.path) as part:
            self._client.with_retries(lambda: self._whole(file, part), again=network.INSIST)
            self._fallback_bytes += part.stat().st_size
            self._save(transfer.path, subset.cut(part))

    def subsets_for_series(self, failed: dict[Transfer, Failure]) -> list[Transfer]:
        """Take the series out of ``failed``, and give the subsets that hold the same rain."""
        instead, reason = [], None
        for transfer in [each for each in failed if isinstance(each.source, Series)]:
            series, reason = transfer.source, failed.pop(transfer)
            assert isinstance(series, Series)
            files = search(self._client, series.collection, None, [series.span])
            instead += [replace(transfer, source=file, subset=series.subset) for file in files]
        if instead := [each for each in instead if not each.path.exists()]:
            size = byte_size(sum(each.likely_bytes or 0 for each in instead))
            warn(
                f"Giovanni did not give all of the rain: {reason}. The rest comes as subsets "
                f"instead, in {len(instead):,} request(s) and about {size}. If that is too slow, "
                "stop, and run the same command later."
            )
        return instead

    def subsets_to_cut(self, failed: dict[Transfer, Failure]) -> list[Transfer]:
        """Take the subsets out of ``failed``, and say what reading their granules will cost."""
        subsets = [
            t for t, why in failed.items() if t.subset and not isinstance(why, AccessRefused)
        ]
        subsets.sort(key=lambda each: each.path)
        optional = {each for each in subsets if each.product in self._optional}
        if sum(map(_bytes_without_subset, optional)) > _MOST_OPTIONAL_BYTES:
            subsets = [each for each in subsets if each not in optional]
        if subsets:
            size, first = sum(map(_bytes_without_subset, subsets)), subsets[0]
            most = f" One run stops at {byte_size(_MOST_FALLBACK_BYTES)}."
            warn(
                f"OPeNDAP did not give {len(subsets):,} subset(s), such as {first.path.name}: "
                f"{failed[first]}. They are now cut from the granules themselves, which fetches "
                f"about {byte_size(size)}.{most * (size > _MOST_FALLBACK_BYTES)} If that is too "
                "much, stop, and run the same command later."
            )
        for each in subsets:
            del failed[each]
        return subsets

    def _warn_of_no_ranges(self, file: RemoteFile) -> None:
        if self._once.acquire(blocking=False):
            size = f", of about {byte_size(file.size)} each" if file.size else ""
            warn(f"The server does not send parts of SMAP's files, so they come whole{size}.")

    def _whole(self, file: RemoteFile, part: Path) -> None:
        digest = hashlib.new(file.checksum[0], usedforsecurity=False) if file.checksum else None
        with self._client.open(file.url) as answer, _synced(part) as stream:
            for chunk in self._client.chunks(answer):
                stream.write(chunk)
                if digest:
                    digest.update(chunk)
        if file.size_is_exact and (size := part.stat().st_size) != file.size:
            raise TransientFailure(f"{size:,} bytes came, where the catalogue says {file.size:,}")
        if digest and file.checksum and digest.hexdigest() != file.checksum[1]:
            raise TransientFailure("its checksum is not the catalogue's")
        if not is_whole(part):
            raise TransientFailure("what came is not a whole HDF or NetCDF file")

    def _save(self, path: Path, content: bytes) -> None:
        with _part_for(path) as part:
            with _synced(part) as stream:
                stream.write(content)
            part.replace(path)
        if path.name.endswith(".inputs.nc4"):  # or ingest might read the copy that lacks them
            path.with_name(path.name.replace(".inputs.nc4", ".nc4")).unlink(missing_ok=True)
        self.fetched.append(path)


def _bytes_without_subset(transfer: Transfer) -> int:
    size = replace(transfer, subset=None).likely_bytes or 0
    return min(size, _BYTES_BY_RANGES) if transfer.product in SMAP_GRIDS else size


def _report(failed: dict[Transfer, Failure], fetched: int, optional: tuple[str, ...]) -> None:
    for is_optional in (True, False):
        own = {
            t.path.name: why for t, why in failed.items() if (t.product in optional) == is_optional
        }
        if not own:
            continue
        name = min(own)
        remedy = getattr(own[name], "remedy", "The same command fetches the rest.")
        message = (
            f"{len(own):,} of {len(failed) + fetched:,} file(s) were not downloaded, such as "
            f"{name}: {own[name]}."
        )
        if not is_optional:
            raise TransientError(f"{message} {remedy}")
        warn(f"{message} The work goes on without them. {remedy}")


@contextmanager
def _part_for(path: Path) -> Iterator[Path]:
    part = path.with_name(f".{uuid4().hex}{_PART}")  # hidden, so that ingest passes over it
    try:
        yield part
    finally:
        part.unlink(missing_ok=True)


@contextmanager
def _synced(path: Path) -> Iterator[IO[bytes]]:
    with path.open("wb") as stream:
        yield stream
        stream.flush()
        os.fsync(stream.fileno())


def is_whole(path: Path) -> bool:
    """Not a login page, nor an HDF5 file shorter than its own header says."""
    try:
        with path.open("rb") as stream:
            if stream.read(4).startswith((b"CDF", b"\x0e\x03\x13\x01")):  # NetCDF-3, HDF4
                return True
        h5py.File(path, locking=False).close()
    except OSError:
        return False
    return True


def _remove_abandoned_parts(folder: Path) -> None:
    """Those of a killed run. Fresh ones may belong to a run that is still going."""
    for part in folder.glob(f".*{_PART}"):
        with suppress(FileNotFoundError):
            if time.time() - part.stat().st_mtime > _ABANDONED_AFTER:
                part.unlink()
