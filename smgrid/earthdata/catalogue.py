"""The products that can be downloaded, and the files that NASA's catalogue lists for them."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from smgrid.core.errors import SmgridError
from smgrid.core.units import DAY
from smgrid.earthdata import network
from smgrid.grids.box import Box
from smgrid.parallel.tasks import tracker


class Collection(NamedTuple):
    short_name: str
    version: str
    files: str  # the pattern of a granule's data files, as against its metadata and pictures
    note: str = ""  # why a period may have no files


_LAG = "The Final run lags about 3.5 months; imerg-late and imerg-daily-late are sooner."
COLLECTIONS = {
    "smap": Collection("SPL3SMP_E", "006", "*.h5"),
    "smap-36km": Collection("SPL3SMP", "009", "*.h5"),
    "smap-l2": Collection("SPL2SMP", "009", "*.h5"),
    "smap-sentinel": Collection("SPL2SMAP_S", "003", "*.h5"),
    "imerg": Collection("GPM_3IMERGHH", "07", "*.hdf5", _LAG),
    "imerg-late": Collection("GPM_3IMERGHHL", "07", "*.hdf5"),
    "imerg-early": Collection("GPM_3IMERGHHE", "07", "*.hdf5"),
    "imerg-daily": Collection("GPM_3IMERGDF", "07", "*.nc4", _LAG),
    "imerg-daily-late": Collection("GPM_3IMERGDL", "07", "*.nc4"),
    "imerg-daily-early": Collection("GPM_3IMERGDE", "07", "*.nc4"),
    "nldas": Collection("NLDAS_FORA0125_H", "2.0", "*.nc"),
    "gldas": Collection("GLDAS_NOAH025_3H", "2.1", "*.nc4"),
    "amsr2-ascending": Collection("LPRM_AMSR2_A_SOILM3", "001", "*.nc4"),
    "amsr2-descending": Collection("LPRM_AMSR2_D_SOILM3", "001", "*.nc4"),
    "daymet": Collection("Daymet_Daily_V4R1_2129", "4.1", "*_prcp_*.nc"),
    "modis-lst": Collection("MOD11A1", "061", "*.hdf"),
    "modis-ndvi": Collection("MOD13A2", "061", "*.hdf"),
}


def choose(names: list[str]) -> dict[str, Collection]:
    """Each product once, asked for by our name or by NASA's short name."""
    ours = {each.short_name.lower(): name for name, each in COLLECTIONS.items()}
    chosen = {}
    for given in names:
        name = ours.get(given.lower(), given.lower())
        if name.startswith("era5"):
            raise SmgridError(
                "ERA5-Land is not at NASA Earthdata. Get reanalysis-era5-land from the "
                "Copernicus Climate Data Store."
            )
        if name not in COLLECTIONS:
            raise SmgridError(
                f"There is no product {given!r}; choose from {', '.join(COLLECTIONS)}."
            )
        chosen[name] = COLLECTIONS[name]
    return chosen


_WINDOW = 40 * DAY  # of half hours, one page: years of full records at once would fill memory
_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._+-]{0,199}")
_BYTES_IN = {"KB": 2**10, "MB": 2**20, "GB": 2**30, "TB": 2**40}
_HASHES = {"MD5": "md5", "SHA-1": "sha1", "SHA-256": "sha256", "SHA-512": "sha512"}


@dataclass(frozen=True)
class RemoteFile:
    name: str
    url: str = field(repr=False)
    size: int | None  # bytes
    size_is_exact: bool
    checksum: tuple[str, str] | None  # hashlib's name for it, and its hex digits


def search(collection: Collection, box: Box | None, first: float, last: float) -> list[RemoteFile]:
    """The files that touch the box and the period (in seconds), each once. Needs no login."""
    found: dict[str, RemoteFile] = {}
    starts = range(int(first), int(min(last, datetime.now(UTC).timestamp())) + 1, _WINDOW)
    with tracker.get()(f"Searching {collection.short_name}", len(starts)) as advance:
        for start in starts:
            ask = partial(_files, collection, box, start, min(start + _WINDOW - 1, last))
            try:
                found |= {file.name: file for file in network.with_retries(ask)}
            except network.Failure as failure:
                raise SmgridError(
                    f"Cannot search NASA's catalogue for {collection.short_name}: {failure}. "
                    "Check the connection, or try again later."
                ) from None
            advance()
    return [found[name] for name in sorted(found)]


def _files(collection: Collection, box: Box | None, first: float, last: float) -> list[RemoteFile]:
    query = network.earthaccess().DataGranules(network.anonymous())
    query.short_name(collection.short_name).version(collection.version)
    query.temporal(datetime.fromtimestamp(first, UTC), datetime.fromtimestamp(last, UTC))
    if box:
        query.bounding_box(*box)
    # earthaccess sets no time limit, and would put the server's own words in its error.
    query.session.request = partial(query.session.request, timeout=network.TIMEOUT)
    query.session.hooks["response"].append(network.check)
    with query.session, warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            hits = query.hits()
            granules = query.get(hits) if hits else []
            if len(granules) < hits:
                raise network.TransientFailure(f"it listed only {len(granules)} of {hits} granules")
            return [file for granule in granules for file in _data_files(granule, collection)]
        except (AttributeError, KeyError, TypeError, ValueError):
            raise network.TransientFailure("its answer was not a list of granules") from None


def _data_files(granule: Any, collection: Collection) -> Iterator[RemoteFile]:
    entries = granule["umm"].get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
    links = {
        unquote(parts.path.rpartition("/")[2]): url
        for url in granule.data_links(access="external")
        if (parts := urlsplit(url)).scheme == "https"  # the token goes with the request
    }
    if not links:
        raise network.Failure("it lists a granule that has no HTTPS link")
    for name, url in links.items():
        if not fnmatchcase(name.lower(), collection.files):
            continue
        if not _PLAIN_NAME.fullmatch(name):
            raise network.Failure(f"it lists a file whose name is not plain, {name[:80]!a}")
        if own := [entry for entry in entries if entry.get("Name") == name]:
            exact = bool(own[0].get("SizeInBytes"))
            yield RemoteFile(name, url, _size(own[0]), exact, _checksum(own[0]))
        else:  # some archives give one unnamed, rounded size for the granule
            size = sum(_size(entry) or 0 for entry in entries)
            yield RemoteFile(name, url, size or None, False, None)


def _size(entry: dict[str, Any]) -> int | None:
    if entry.get("SizeInBytes"):
        return int(entry["SizeInBytes"])
    unit = _BYTES_IN.get(entry.get("SizeUnit", "MB"), 2**20)
    return round(float(entry.get("Size", 0)) * unit) or None


def _checksum(entry: dict[str, Any]) -> tuple[str, str] | None:
    given = entry.get("Checksum", {})
    algorithm, digits = _HASHES.get(given.get("Algorithm")), str(given.get("Value", "")).lower()
    return (algorithm, digits) if algorithm and re.fullmatch("[0-9a-f]{32,}", digits) else None
