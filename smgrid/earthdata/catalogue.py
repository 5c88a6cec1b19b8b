"""The products that can be downloaded, and the files that NASA's catalogue lists for them."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from smgrid.core.errors import SmgridError, TransientError
from smgrid.core.units import DAY, HOUR
from smgrid.earthdata import network
from smgrid.earthdata.network import Client, Failure, TransientFailure
from smgrid.grids.box import Box

HALF_HOUR = HOUR // 2
Span = tuple[float, float]  # the first and the last second, since 1970


class Collection(NamedTuple):
    short_name: str
    version: str
    files: str  # the pattern of a granule's data files, as against its metadata and pictures
    step: int = 0  # the seconds from one granule to the next, where that is fixed
    concept_id: str = ""
    later: str = ""  # the product that goes on after this one ends

    @property
    def title(self) -> str:
        return f"{self.short_name} version {self.version}"


COLLECTIONS = {
    "smap": Collection("SPL3SMP_E", "006", "*.h5", DAY, "C2938664763-NSIDC_CPRD"),
    "smap-36km": Collection("SPL3SMP", "009", "*.h5", DAY),
    "smap-l2": Collection("SPL2SMP", "009", "*.h5"),
    "smap-sentinel": Collection("SPL2SMAP_S", "003", "*.h5"),
    "imerg": Collection(
        "GPM_3IMERGHH", "07", "*.hdf5", HALF_HOUR, "C2723754847-GES_DISC", "imerg-late"
    ),
    "imerg-late": Collection("GPM_3IMERGHHL", "07", "*.hdf5", HALF_HOUR, "C2723754845-GES_DISC"),
    "imerg-early": Collection("GPM_3IMERGHHE", "07", "*.hdf5", HALF_HOUR, "C2723758340-GES_DISC"),
    "imerg-daily": Collection(
        "GPM_3IMERGDF", "07", "*.nc4", DAY, "C2723754864-GES_DISC", "imerg-daily-late"
    ),
    "imerg-daily-late": Collection("GPM_3IMERGDL", "07", "*.nc4", DAY, "C2723754859-GES_DISC"),
    "imerg-daily-early": Collection("GPM_3IMERGDE", "07", "*.nc4", DAY, "C2723754850-GES_DISC"),
    "nldas": Collection("NLDAS_FORA0125_H", "2.0", "*.nc", HOUR, "C2033151148-GES_DISC"),
    "merra2": Collection("M2T1NXSLV", "5.12.4", "*.nc4", DAY, "C1276812863-GES_DISC"),
    "gldas": Collection("GLDAS_NOAH025_3H", "2.1", "*.nc4"),
    "amsr2-ascending": Collection("LPRM_AMSR2_A_SOILM3", "001", "*.nc4"),
    "amsr2-descending": Collection("LPRM_AMSR2_D_SOILM3", "001", "*.nc4"),
    "daymet": Collection("Daymet_Daily_V4R1_2129", "4.1", "*_prcp_*.nc"),
    "modis-lst": Collection("MOD11A1", "061", "*.hdf"),
    "modis-ndvi": Collection("MOD13A2", "061", "*.hdf"),
}
_PAGE = 2000
_SWATH_DAYS = 40  # searched at once, where granules come at no fixed step
_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._+-]{0,199}")
_BYTES_IN = {"KB": 2**10, "MB": 2**20, "GB": 2**30, "TB": 2**40}
_HASHES = ("md5", "sha1", "sha256", "sha384", "sha512")
_UNNAMED = ("Not provided", None)
_TIMES_IN_NAME = re.compile(r"[._]A?(\d{8})(?:-S(\d{6})(?:-(\d{8}))?-E(\d{6}))?(?=[._-])")


def choose(names: list[str]) -> list[str]:
    """Each product once, asked for by our name or by NASA's short name."""
    ours = {each.short_name.lower(): name for name, each in COLLECTIONS.items()}
    chosen = []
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
        chosen.append(name)
    return list(dict.fromkeys(chosen))


@dataclass(frozen=True)
class RemoteFile:
    name: str
    url: str = field(repr=False)
    size: int | None  # bytes
    size_is_exact: bool
    checksum: tuple[str, str] | None  # hashlib's name for it, and its hex digits
    span: Span | None
    opendap: str = field(repr=False)  # where a part of it can be asked for


def search(
    client: Client, collection: Collection, box: Box | None, spans: list[Span]
) -> list[RemoteFile]:
    """The files that touch the box and any of the spans, each once. It needs no login."""
    # About a page each, so that they can be asked for side by side.
    length = (_PAGE - 10) * collection.step or _SWATH_DAYS * DAY
    parts = [
        (start, min(start + length - 1, last))
        for first, last in spans
        for start in range(int(first), int(min(last, time.time())) + 1, length)
    ]
    with ThreadPoolExecutor(network.CONNECTIONS) as pool:
        lists = pool.map(lambda part: _listed(client, collection, box, part), parts)
        found = {file.name: file for files in lists for file in files}
    return [found[name] for name in sorted(found)]


def first_listed(client: Client, collection: Collection, span: Span) -> RemoteFile | None:
    return next(iter(_listed(client, collection, None, span, only_first=True)), None)


def span_listed(client: Client, collection: Collection, span: Span) -> Span | None:
    """The part of ``span`` that the collection reaches, found without listing all of it."""
    first, high = first_listed(client, collection, span), min(span[1], time.time())
    if first is None or first.span is None:
        return None

    def end_after(moment: float) -> float | None:
        file = first_listed(client, collection, (moment, span[1]))
        return file.span[1] if file and file.span else None

    reached = end_after(max(span[0], high - 1)) or first.span[1]
    while high - reached >= collection.step:  # granules exist up to `reached`, and none from `high`
        middle = (reached + high) // 2 + 1
        if (end := end_after(middle)) is None:
            high = middle - 1
        else:
            reached = max(end, middle)
    return max(first.span[0], span[0]), min(reached, span[1])


def span_in_name(name: str) -> Span | None:
    """The times in the name of an IMERG file, or else the day in a name."""
    if not (found := _TIMES_IN_NAME.search(name)):
        return None
    day, start, last_day, end = found.groups()
    try:
        return _seconds(f"{day}T{start or '00'}"), _seconds(f"{last_day or day}T{end or '235959'}")
    except ValueError:
        return None


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def _seconds(text: str) -> float:
    return datetime.fromisoformat(text).replace(tzinfo=UTC, microsecond=0).timestamp()


def _listed(
    client: Client, collection: Collection, box: Box | None, span: Span, only_first: bool = False
) -> list[RemoteFile]:
    url = network.catalogue_url()
    query = {
        "short_name": collection.short_name,
        "version": collection.version,
        "temporal": f"{iso(span[0])}Z,{iso(span[1])}Z",
        "sort_key": "start_date",
        "page_size": 1 if only_first else _PAGE,
        **({"bounding_box": ",".join(str(float(edge)) for edge in box)} if box else {}),
    }

    def all_pages() -> list[RemoteFile]:
        files, count, headers = [], 0, dict[str, str]()
        while True:
            with client.open(url, params=query, headers=headers, anonymous=True) as answer:
                try:
                    body = answer.json()
                    granules = body["items"]
                    hits = int(answer.headers.get("CMR-Hits") or body["hits"])
                    files += [file for each in granules for file in _data_files(each, collection)]
                except (AttributeError, KeyError, TypeError, ValueError):
                    raise TransientFailure("its answer was not a list of granules") from None
            count += len(granules)
            if count >= hits or (only_first and count):
                return files
            if not granules or "CMR-Search-After" not in answer.headers:  # a slow search ends so
                raise TransientFailure(f"it listed only {count} of {hits} granules")
            headers = {"CMR-Search-After": answer.headers["CMR-Search-After"]}

    try:
        return client.with_retries(all_pages, again=network.INSIST)
    except Failure as failure:
        raise TransientError(
            f"Cannot search NASA's catalogue for {collection.short_name}: {failure}. "
            "Check the connection, or try again later."
        ) from None


def _data_files(granule: Any, collection: Collection) -> Iterator[RemoteFile]:
    umm = granule["umm"]
    entries = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
    links = {
        unquote(urlsplit(link["URL"]).path.rpartition("/")[2]): link["URL"]
        for link in umm.get("RelatedUrls", [])
        if link.get("Type") == "GET DATA" and network.is_secure(link["URL"])
    }
    if not links:
        raise Failure("it lists a granule that has no HTTPS link")
    for name, url in links.items():
        if not fnmatchcase(name.lower(), collection.files):
            continue
        if not _PLAIN_NAME.fullmatch(name):
            raise Failure(f"it lists a file whose name is not plain, {name[:80]!a}")
        place = _span(umm, name), _opendap_link(granule, name, collection)
        # Daymet's granules have the collection's name before the file's.
        if own := [entry for entry in entries if f".{entry.get('Name')}".endswith(f".{name}")]:
            exact = bool(own[0].get("SizeInBytes"))
            yield RemoteFile(name, url, _size(own[0]), exact, _checksum(own[0]), *place)
        else:  # some archives give one unnamed, rounded size for the granule
            size = sum(_size(entry) or 0 for entry in entries)
            alone = len(links) == len(entries) == 1 and entries[0].get("Name") in _UNNAMED
            checksum = _checksum(entries[0]) if alone else None
            yield RemoteFile(name, url, size or None, False, checksum, *place)


def _span(umm: Any, name: str) -> Span | None:
    times = umm.get("TemporalExtent", {}).get("RangeDateTime", {})
    if "3IMERG" in name or not {"BeginningDateTime", "EndingDateTime"} <= times.keys():
        return span_in_name(name)
    return _seconds(times["BeginningDateTime"]), _seconds(times["EndingDateTime"])


def _opendap_link(granule: Any, name: str, collection: Collection) -> str:
    """The catalogue's link, unless it is missing or names one of the retired servers."""
    service, umm = network.address_of("opendap"), granule["umm"]
    for link in umm.get("RelatedUrls", []):
        if link.get("Subtype") == "OPENDAP DATA" and network.origin(link["URL"]) == service:
            return link["URL"]
    concept = granule.get("meta", {}).get("collection-concept-id", collection.concept_id)
    own = quote(umm.get("GranuleUR", name), "")
    return f"{service}/collections/{quote(concept, '')}/granules/{own}"


def _size(entry: dict[str, Any]) -> int | None:
    if entry.get("SizeInBytes"):
        return int(entry["SizeInBytes"])
    unit = _BYTES_IN.get(entry.get("SizeUnit", "MB"), 2**20)
    return round(float(entry.get("Size", 0)) * unit) or None


def _checksum(entry: dict[str, Any]) -> tuple[str, str] | None:
    given = entry.get("Checksum", {})
    algorithm = str(given.get("Algorithm")).lower().replace("-", "")
    digits = str(given.get("Value", "")).lower()
    usable = algorithm in _HASHES and re.fullmatch("[0-9a-f]{32,}", digits)
    return (algorithm, digits) if usable else None
