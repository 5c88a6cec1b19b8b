"""What a download will fetch: from where, in how many requests and bytes, and in how long."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

from smgrid.core.errors import SmgridError, option, spelled, warn
from smgrid.core.paths import Location, is_remote, locate
from smgrid.core.units import DAY, HOUR
from smgrid.core.words import byte_size
from smgrid.earthdata import coverage, giovanni
from smgrid.earthdata.catalogue import (
    COLLECTIONS,
    HALF_HOUR,
    RemoteFile,
    Span,
    choose,
    search,
    span_in_name,
    span_listed,
)
from smgrid.earthdata.network import CONNECTIONS, Client
from smgrid.earthdata.subsets import CAN_BE_CUT, SMAP_GRIDS, Subset, subsets_of
from smgrid.earthdata.transfers import Transfer, fetch, is_whole, looks_whole
from smgrid.grids.box import Box
from smgrid.grids.grid import Grid, cells_touched
from smgrid.grids.slots import show
from smgrid.parallel.tasks import tracker
from smgrid.readers.area import LATTICE, Area

_SECONDS_A_REQUEST, _SECONDS_A_SERIES = 2.0, 5.0  # from users' reports of OPeNDAP and Giovanni
_BYTES_A_SECOND = 10e6
_MOST_GIOVANNI_CELLS = 400  # of one box; an account has a monthly quota
_COUNTY = Box(-94.0, 41.8, -93.5, 42.2)  # to say what subsets would save, where no box is given


@dataclass(frozen=True)
class Plan:
    """What ``download`` will fetch. Print it to see each product's share and the likely time.

    Attributes
    ----------
    requests, bytes, seconds
        What is still to be fetched, and about how long that takes.
    """

    folder: Path
    lines: list[tuple[str, str]]
    folders: dict[Box, Path] = field(repr=False)  # the files that a cube of each box is made from
    transfers: list[Transfer] = field(repr=False)
    held: list[Path] = field(repr=False)  # those that are here already
    optional: tuple[str, ...] = field(default=(), repr=False)

    @property
    def requests(self) -> int:
        return sum(each.requests for each in self.transfers)

    @property
    def bytes(self) -> int:
        return _bytes(self.transfers)

    @property
    def seconds(self) -> float:
        return _seconds(self.transfers)

    def __str__(self) -> str:
        return spelled("\n".join(f"{label}: {text}" for label, text in self.lines))

    def check_room(self) -> None:
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        if self.bytes > (free := shutil.disk_usage(nearest).free):
            raise SmgridError(
                f"{self.folder} has {byte_size(free)} free, too little for "
                f"{_amount(self.transfers)}. Choose a shorter period or another folder."
            )

    def fetch(self) -> list[Path]:
        """Fetch what is missing, and give all the files, with those that were here already."""
        self.check_room()
        fetched = fetch(self.transfers, self.optional) if self.transfers else []
        return sorted({*self.held, *fetched})


def make_plan(
    products: list[str],
    folder: Location,
    area: Area | None,
    first: float,
    last: float,
    *,
    subset: bool,
    retrieval_inputs: bool = False,
    overwrite: bool = False,
    optional: tuple[str, ...] = (),
    margin: float = 0,
) -> Plan:
    """Search the catalogue, which needs no login, and warn of what the period lacks.

    A product in ``optional`` only warns if it cannot be had. ``margin`` seconds more are fetched
    on each side of the period.
    """
    names, root = choose(products), _local_folder(folder)
    if not names:
        raise SmgridError(f"No product was given; choose from {', '.join(COLLECTIONS)}.")
    if subset and area is None:
        places = f"{option('bbox')}, {option('points', flag='point')} or {option('region')}"
        raise SmgridError(f"A subset needs a place. Give {places}.")
    boxes = area.boxes if area else ()
    folders = {box: root / _label(box) if subset and len(boxes) > 1 else root for box in boxes}
    cube_grid = SMAP_GRIDS[next((name for name in names if name in SMAP_GRIDS), "smap")]
    with Client() as client:
        planner = _Planner(
            client, root, folders, area, cube_grid, subset, retrieval_inputs, overwrite
        )
        runs = _searched(planner, names, (first - margin, last + margin), optional)

    if any(name.startswith("smap") for name in names):
        coverage.warn_of_smap_periods((first, last))
    for name, parts in runs.items():
        _check_coverage(name, parts, (first, last), area, name in optional)
    # A run may also have been asked for by name.
    parts = list(
        {part.product: part for own in runs.values() for part in own if part.span}.values()
    )
    transfers = [each for part in parts for each in part.transfers]
    lines = [(part.product, part.description(subset)) for part in parts]
    lines.append(("total", f"{_amount(transfers)}, in about {_duration(_seconds(transfers))}"))
    if not subset:
        lines += _saving(transfers, boxes, cube_grid)
    held = [path for part in parts for path in part.held]
    return Plan(
        root, lines if transfers else lines[: len(parts)], folders, transfers, held, optional
    )


@dataclass
class _Part:
    """One product's share of a plan."""

    product: str
    transfers: list[Transfer] = field(default_factory=list)
    held: list[Path] = field(default_factory=list)
    span: Span | None = None  # from the first file's start to the last one's end

    def reaches(self, *spans: Span | None) -> None:
        if known := [span for span in (self.span, *spans) if span]:
            self.span = min(span[0] for span in known), max(span[1] for span in known)

    def description(self, subset: bool) -> str:
        ways = {
            "from Giovanni" if isinstance(each.source, giovanni.Series) else "cut"
            for each in self.transfers
            if each.subset or isinstance(each.source, giovanni.Series)
        }
        if subset and self.product not in CAN_BE_CUT:
            ways = {"whole, as smgrid cannot cut it"}
        how = "".join(f", {way}" for way in sorted(ways))
        wanted = _amount(self.transfers) if self.transfers else "nothing"
        here = f", {len(self.held):,} file(s) already here" if self.held else ""
        return f"{COLLECTIONS[self.product].title}{how}: {wanted} to fetch{here}"


@dataclass(frozen=True)
class _Planner:
    client: Client
    root: Path
    folders: dict[Box, Path]
    area: Area | None
    cube_grid: Grid
    subset: bool
    retrieval_inputs: bool
    overwrite: bool

    def runs(self, product: str, span: Span) -> list[_Part]:
        """The product's own part, and that of the run which goes on after its end."""
        own, collection = self._part(product, span), COLLECTIONS[product]
        start = own.span[1] + 1 if own.span else span[0]
        if collection.later and start <= span[1]:
            return [own, self._part(collection.later, (start, span[1]))]
        return [own]

    def _part(self, product: str, span: Span) -> _Part:
        part, collection = _Part(product), COLLECTIONS[product]
        if not (self.subset and product in CAN_BE_CUT):
            self._add_granules(part, span)
            return part
        subsets = [
            (subset, folder)
            for box, folder in self.folders.items()
            for subset in self._subsets(product, box)
        ]
        if collection.step == HALF_HOUR:
            self._add_half_hours(part, subsets, span)
        else:
            self._add_subsets(part, subsets, search(self.client, collection, None, [span]), span)
        return part

    def _subsets(self, product: str, box: Box) -> list[Subset]:
        if subsets := subsets_of(product, box, self.cube_grid, self.retrieval_inputs):
            return subsets
        raise SmgridError(
            f"{product} does not reach the box {box}. Choose another place or product."
        )

    def _add_granules(self, part: _Part, span: Span) -> None:
        collection = COLLECTIONS[part.product]
        boxes: list[Box | None] = [*self.folders] or [None]
        listed = {f.name: f for box in boxes for f in search(self.client, collection, box, [span])}
        for file in listed.values():
            transfer = Transfer(part.product, self.root, file)
            part.reaches(file.span or span)
            if looks_whole(file, transfer.path):
                part.held.append(transfer.path)
            else:
                part.transfers.append(transfer)
        in_the_way = [each.path.name for each in part.transfers if os.path.lexists(each.path)]
        if in_the_way and not self.overwrite:
            raise SmgridError(
                f"{len(in_the_way):,} file(s) in {self.root} are cut short or differ from NASA's, "
                f"such as {in_the_way[0]}. Add {option('overwrite', True)} to fetch those again."
            )

    def _add_subsets(
        self, part: _Part, subsets: list[tuple[Subset, Path]], files: list[RemoteFile], span: Span
    ) -> None:
        part.reaches(*(file.span or span for file in files))
        for subset, folder in subsets:
            here = self._whole_files(folder, subset)
            for file in files:
                names = [
                    each.file_name(file.name) for each in (subset, replace(subset, mark=".inputs"))
                ]
                if name := next((name for name in names if name in here), None):
                    part.held.append(folder / name)
                else:
                    part.transfers.append(Transfer(part.product, folder, file, subset))

    def _add_half_hours(self, part: _Part, subsets: list[tuple[Subset, Path]], span: Span) -> None:
        """A year has 17,520 granules, so only those that the folder lacks are searched for."""
        collection = COLLECTIONS[part.product]
        span = span[0] // HALF_HOUR * HALF_HOUR, (span[1] // HALF_HOUR + 1) * HALF_HOUR - 1
        wanted = []
        for subset, folder in subsets:
            cells = self._giovanni_cells(subset, folder)
            endings = tuple(
                f".{label}.nc4" for label in (subset.label, giovanni.label_of(subset, cells or ()))
            )
            held = {
                name: own
                for name in self._whole_files(folder, subset)
                if name.startswith(giovanni.name_start(collection)) and name.endswith(endings)
                if (own := span_in_name(name)) and own[0] <= span[1] and own[1] >= span[0]
            }
            part.held += [folder / name for name in held]
            part.reaches(*held.values())
            wanted.append((subset, folder, cells, coverage.missing_spans(span, [*held.values()])))

        by_series = [gap for *_, cells, gaps in wanted if cells for gap in gaps]
        listed = None
        if by_series:
            listed = span_listed(self.client, collection, (min(by_series)[0], span[1]))
        by_subset = _joined([gap for *_, cells, gaps in wanted if cells is None for gap in gaps])
        files = search(self.client, collection, None, by_subset)
        for subset, folder, cells, gaps in wanted:
            if cells is None:
                lacking = [f for f in files if f.span and any(a <= f.span[0] <= b for a, b in gaps)]
                self._add_subsets(part, [(subset, folder)], lacking, span)
            elif cells and listed:
                gaps = [(max(first, listed[0]), min(last, listed[1])) for first, last in gaps]
                for year in giovanni.by_year(gaps):
                    series = giovanni.Series(collection, subset, cells, year)
                    part.transfers.append(Transfer(part.product, folder, series))
                    part.reaches(year)

    def _giovanni_cells(self, subset: Subset, folder: Path) -> tuple[giovanni.Cell, ...] | None:
        """None where the rain comes as subsets."""
        if self.area is None or self.area.sites is None:
            return None
        (box,) = (box for box, own in self.folders.items() if own == folder)
        rows, cols = (each[self.area.sites_in(box)] for each in self.area.cells)
        places = zip(LATTICE.lat[rows], LATTICE.lon[cols], strict=True)
        pixels = {cells_touched(self.cube_grid, Box(lon, lat, lon, lat)) for lat, lon in places}
        cells = giovanni.cells_needed(subset, pixels)
        return cells if len(cells) <= _MOST_GIOVANNI_CELLS else None

    def _whole_files(self, folder: Path, subset: Subset) -> set[str]:
        """Their names. A subset is checked before it gets its name, and again only on request."""
        names = set(os.listdir(folder)) if folder.is_dir() else set()
        if not self.overwrite:
            return names
        own = (name for name in names if subset.label in name)
        return {name for name in own if is_whole(folder / name)}


def _searched(
    planner: _Planner, names: list[str], span: Span, optional: tuple[str, ...]
) -> dict[str, list[_Part]]:
    runs = {}
    with tracker.get()("Searching NASA's catalogue", len(names)) as advance:
        pool = ThreadPoolExecutor(len(names))
        try:
            for name, found in [(name, pool.submit(planner.runs, name, span)) for name in names]:
                try:
                    runs[name] = found.result()
                except SmgridError as error:
                    if name not in optional:
                        raise
                    warn(f"{error.text} The work goes on without {name}.")
                advance()
        finally:
            planner.client.stop.set()
            pool.shutdown(cancel_futures=True)
    return runs


def _check_coverage(
    name: str, parts: list[_Part], asked: Span, area: Area | None, optional: bool
) -> None:
    own, whole = parts[0], _Part(name)
    whole.reaches(*(part.span for part in parts))
    if whole.span is None:
        where = f" in the box {area.boxes[0]}" if area and name not in CAN_BE_CUT else ""
        message = (
            f"NASA lists no {name} files ({COLLECTIONS[name].title}) from {show(asked[0])} to "
            f"{show(asked[1])} UTC{where}."
        )
        if not optional:
            raise SmgridError(
                f"{message} Check the period and the place. If they are right, NASA may have "
                "retired this version."
            )
        return warn(f"{message} The work goes on without it.")
    if any(part.transfers for part in parts[1:]):
        coverage.warn_of_later_run(name, own.span[1] if own.span else None)
    coverage.warn_of_uncovered(name, asked, whole.span)


def _saving(transfers: list[Transfer], boxes: tuple[Box, ...], grid: Grid) -> list[tuple[str, str]]:
    """A line on what subsets would fetch in place of these granules."""
    each_granule = {
        name: sum(
            s.likely_bytes for b in boxes or [_COUNTY] for s in subsets_of(name, b, grid, False)
        )
        for name in {each.product for each in transfers}.intersection(CAN_BE_CUT)
    }
    cut = sum(each_granule.get(each.product, each.likely_bytes or 0) for each in transfers)
    if not 0 < cut < _bytes(transfers):
        return []
    place = "" if boxes else f" and the {option('bbox')} of a county"
    return [
        (
            "saving",
            f"With {option('subset', True)}{place} it would be about {byte_size(cut)}, "
            f"{_bytes(transfers) / cut:,.0f} times less.",
        )
    ]


def _joined(spans: list[Span]) -> list[Span]:
    """Spans under a day apart become one, to need fewer searches."""
    joined: list[Span] = []
    for first, last in sorted(spans):
        if joined and first - joined[-1][1] < DAY:
            first, last = joined[-1][0], max(last, joined.pop()[1])
        joined.append((first, last))
    return joined


def _local_folder(given: Location) -> Path:
    if is_remote(given):
        raise SmgridError("Downloads go to a local folder, not to a URL.")
    folder = Path(locate(given)[1])
    if folder.exists() and not folder.is_dir():
        raise SmgridError(f"{given} is a file. Give a folder as the output.")
    return folder


def _label(box: Box) -> str:
    cells = cells_touched(LATTICE, box)
    return f"r{cells.rows.start}-{cells.rows.stop - 1}.c{cells.cols.start}-{cells.cols.stop - 1}"


def _bytes(transfers: list[Transfer]) -> int:
    return sum(each.likely_bytes or 0 for each in transfers)


def _seconds(transfers: list[Transfer]) -> float:
    waits = sum(
        each.requests
        * (_SECONDS_A_SERIES if isinstance(each.source, giovanni.Series) else _SECONDS_A_REQUEST)
        for each in transfers
    )
    return waits / CONNECTIONS + _bytes(transfers) / _BYTES_A_SECOND


def _amount(transfers: list[Transfer]) -> str:
    size = byte_size(_bytes(transfers))
    if unknown := sum(each.likely_bytes is None for each in transfers):
        every = unknown == len(transfers)
        size = "size unknown" if every else f"{size} and {unknown:,} of unknown size"
    if not any(each.subset or isinstance(each.source, giovanni.Series) for each in transfers):
        return f"{len(transfers):,} file(s), {size}"
    return f"{sum(each.requests for each in transfers):,} request(s), about {size}"


def _duration(seconds: float) -> str:
    for unit, size in (("days", DAY), ("hours", HOUR), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
