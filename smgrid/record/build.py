"""``build``: plan, fetch, ingest, fill and report, doing only what is not yet done."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from smgrid.core.errors import SmgridError, option, spelled, warn
from smgrid.core.paths import Location
from smgrid.core.units import HOUR
from smgrid.core.words import counted
from smgrid.cube.open import open_store
from smgrid.earthdata.plan import Plan, make_plan
from smgrid.grids.grid import cells_in
from smgrid.grids.slots import Moment, Slots, show
from smgrid.ingestion.gather import FAR_SECONDS
from smgrid.methods.gapfill.gapfill import method_named
from smgrid.readers.area import LATTICE, Area, parse_area
from smgrid.readers.products import check_quality
from smgrid.record import choices, progress, steps
from smgrid.record.folder import GRANULES, PRODUCT, Folder

# Up to so many files to read and values to fill, workers save less time than they take to start.
_FEW_FILES, _FEW_VALUES = 5_000, 20_000_000
_POINT_FILE_COST = 5  # a point's files hold many times each, and take so much longer to read
_SPARSE_CELLS = 500_000  # so many empty cells between the parts of a region make it slow

# It is told whether the job is small, and starts a cluster or does not.
Computing = Callable[[bool], AbstractContextManager[Any]]


def build(
    folder: Location,
    *,
    start: Moment | int,
    end: Moment | int | None = None,
    bbox: str | Sequence[float] | None = None,
    points: Any = None,
    region: Any = None,
    method: str = "smoother",
    rain: str | None = None,
    quality: str | None = None,
    refit: bool = False,
    dry_run: bool = False,
    profile: bool = False,
) -> "xr.Dataset | Job":
    """Download SMAP and rain for a place and a period, fill the gaps, and open the product.

    The folder gets ``cube.zarr``, ``product.zarr``, ``report.html`` and, for points,
    ``product.csv``. The same call resumes after an interruption. Later it fetches only what is new
    and extends the product. The plan and the progress go to standard error. It needs an Earthdata
    login, and runs on the current Dask client, if there is one. It has been tested against a
    stand-in, and has not met NASA's live services. See docs/build.md.

    Parameters
    ----------
    folder
        A local folder for this one record.
    start, end
        The first and the last day, in UTC. A month or a year is taken whole. With no ``end`` the
        record runs to the newest data. A record never gets shorter.
    bbox
        ``"conus"``, or west, south, east and north in degrees.
    points
        One ``(lat, lon)``, a list of them, or a table of sites with the columns lat and lon: a
        DataFrame, or the path of a CSV, TSV or xlsx file.
    region
        A GeoJSON file or mapping, a shapefile, a GeoPackage or a GeoDataFrame. Give only one of
        ``bbox``, ``points`` and ``region``.
    method
        Any method of ``gapfill``.
    rain
        ``"imerg"`` (half-hourly), ``"imerg-daily"`` or ``"nldas"`` (the contiguous US only). By
        default it is what the folder was built with, or else ``"imerg"``.
    quality
        Which retrievals to keep, as in ``ingest``. By default it is what the folder was last built
        with, or else ``"paper"``.
    refit
        Fit the parameters again on the whole record.
    dry_run
        Fetch and write nothing, and return the plan. It prints itself, and has ``requests``,
        ``bytes`` and ``seconds``. This needs no login.
    profile
        Make the product with ``profile``, which adds soil moisture to 30 and 100 cm. It rests on
        the smoother, and takes no other ``method``.

    Returns
    -------
    xarray.Dataset
        The product, opened lazily. Points are on (location, time), with each site's name in
        ``station``. A region has the coordinate ``region_share``.

    Examples
    --------
    >>> product = smgrid.build("farm", points=(42.03, -93.62), start="2020-06", end="2020-07-10")
    >>> int(product["soil_moisture"].count())  # 40 days, with no gap
    80
    """
    place = bbox, points, region
    job = prepare(folder, start, end, place, method, rain, quality, refit, profile)
    if dry_run:
        job.warn()
        return job
    if job.requests:
        print(job, file=sys.stderr, flush=True)
    job.run()
    return job.product()


@dataclass(repr=False)
class Job:
    """A build that is planned. ``lines`` say what it will do, and ``download`` is its fetching."""

    folder: Folder
    area: Area
    settings: dict[str, Any]
    slots: Slots
    period: tuple[float, float]
    quality: str
    refit: bool
    profile: bool
    download: Plan
    lines: list[tuple[str, str]]
    cautions: list[Warning | str]  # held back, so that a run with nothing to do is silent

    def __repr__(self) -> str:
        return "\n".join(f"{label}: {spelled(text)}" for label, text in self.lines)

    @property
    def requests(self) -> int:
        return self.download.requests

    @property
    def bytes(self) -> int:
        return self.download.bytes

    @property
    def seconds(self) -> float:
        """About how long the fetching takes."""
        return self.download.seconds

    @property
    def files(self) -> list[Path]:
        return [self.folder / PRODUCT, *steps.files_of(self.folder, self.area)]

    def product(self) -> xr.Dataset:
        return open_store(self.folder / PRODUCT)

    def warn(self) -> None:
        """Give the warnings of the plan, once."""
        while self.cautions:
            warnings.warn(self.cautions.pop(0), stacklevel=3)

    def run(self, computing: Computing = nullcontext) -> str:
        """Do the job, and say what became of the product. That is empty if nothing changed."""
        folder, area, granules = self.folder, self.area, self.download.folders
        if self.requests:
            self.warn()
            self.download.check_room()
        with folder.held(), progress.in_lines():
            folder.check(self.settings)  # another run may have begun since the plan
            folder.note(settings=self.settings, profile=self.profile)
            self.download.fetch()
            first, last = _with_earlier(self.period, folder)
            period = self.slots.stamped(first, last + 1)
            marks = steps.boxes_to_ingest(folder, area, granules, period, self.quality)
            if not (marks or self.refit) and self._is_current():
                return ""
            self.warn()
            folder.note(period=[first, last], quality=self.quality)
            read = folder.notes().get("ingested", {}).values()
            files = sum(mark["files"] for mark in marks.values()) - sum(m["files"] for m in read)
            files *= 1 if area.sites is None else _POINT_FILE_COST
            with computing(files <= _FEW_FILES and _cells(area) * len(period) <= _FEW_VALUES):
                steps.ingest_boxes(folder, area, granules, marks, self.slots, period)
                return self._finish()

    def _is_current(self) -> bool:
        return (
            steps.cube_is_current(self.folder, self.area)
            and steps.product_is_current(self.folder, self.profile)
            and steps.files_are_current(self.folder, self.area)
        )

    def _finish(self) -> str:
        folder, area, done = self.folder, self.area, ""
        if not steps.cube_is_current(folder, area):
            steps.assemble_cube(folder, area)
        if self.refit or not steps.product_is_current(folder, self.profile):
            steps.check_retrievals(folder, area, self.quality)
            done = steps.fill_cube(folder, self.settings["method"], self.refit, self.profile)
        if not steps.files_are_current(folder, area):
            steps.write_files(folder, area)
            done = done or "kept as it was, and its report written"
        return done


def prepare(
    output: Location,
    start: Moment | int,
    end: Moment | int | None,
    place: tuple[Any, Any, Any],
    method: str,
    rain: str | None,
    quality: str | None,
    refit: bool,
    profile: bool = False,
) -> Job:
    """Check all that can be checked here, and then ask NASA's catalogue. It writes nothing.

    ``place`` is the box, the points and the region, of which one is given.
    """
    if (area := parse_area(*place)) is None:
        point = option("points", (42.03, -93.62), flag="point")
        raise SmgridError(f"Give a place: {point}, {option('region')} or {option('bbox')}.")
    if not _cells(area):
        raise SmgridError("The box lies beyond 85° of latitude, where SMAP's grid ends.")
    method_named(method)
    if profile and method != "smoother":
        raise SmgridError(
            f"{option('profile', True)} rests on the smoother. Drop {option('method', method)}."
        )
    folder, (slots, lag) = Folder.at(output), choices.slots_for(area)
    start = str(start) if isinstance(start, int) else start  # a year
    end = str(end) if isinstance(end, int) else end
    asked, is_new = choices.period_of(start, end, slots), not folder.settings()
    rain = folder.settings().get("rain", choices.RAINS[0]) if rain is None else rain
    check_quality(quality := folder.notes().get("quality", "paper") if quality is None else quality)
    # A later run that forgets the option must not take the deeper layers away.
    profile = profile or (not is_new and folder.notes().get("profile", False))
    settings = {"place": str(area), "digest": choices.digest_of(area), "rain": rain}
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", UserWarning)
        sources = choices.sources_for(area, rain)
        folder.check(settings := settings | {"method": method})
        if is_new:
            _warn_of_spread(area, lag)
        first, last = _with_earlier(asked, folder)
        download = make_plan(
            sources,
            folder / GRANULES,
            area,
            first,
            last,
            subset=True,
            overwrite=True,
            optional=(choices.TEMPERATURE,),
            margin=slots.step,
        )

    hours = " and ".join(f"{(slots.offset + n * slots.step) // HOUR:02}" for n in (0, 1))
    lines = [
        ("Place", f"{area}: {counted(_cells_used(area), 'cell')} of 9 km"),
        ("Period", f"{show(first)[:10]} to {show(last)[:10]}, in slots at {hours} UTC"),
        *download.lines,
    ]
    if is_new and rain == "imerg" and area.sites is None:
        lines.append(("Quicker", _DAILY))
    if rain == "imerg-daily":
        lines.append(("Note", "Each day's rain is spread evenly over that day."))
    held = [each.message for each in cautions]
    period = first, last
    return Job(
        folder, area, settings, slots, period, quality, refit, profile, download, lines, held
    )


_DAILY = (
    f"{option('rain', 'imerg-daily')} needs 3 requests for each day in place of 50, so it is up "
    "to 17 times quicker. It cannot tell in which half of a day the rain fell."
)


def _with_earlier(period: tuple[float, float], folder: Folder) -> tuple[float, float]:
    """The period, widened to hold what the record has already."""
    first, last = folder.notes().get("period", period) if folder.settings() else period
    return min(first, period[0]), max(last, period[1])


def _cells(area: Area) -> int:
    """How many cells are read or written."""
    fetched = sum(cells_in(LATTICE, box).size for box in area.boxes)
    return fetched if area.shape is None else area.window.size


def _cells_used(area: Area) -> int:
    if area.sites is not None:
        return len(set(zip(*area.cells, strict=True)))
    return _cells(area) if area.shape is None else int((area.shares(area.window) > 0).sum())


def _warn_of_spread(area: Area, lag: float) -> None:
    if lag * HOUR > FAR_SECONDS:
        warn(
            f"The place spans so many longitudes that SMAP passes up to {lag:.0f} h from a slot. "
            "The rain of those hours can fall on the wrong side of a retrieval. For the best fit, "
            "build distant parts in folders of their own."
        )
    empty = _cells(area) - sum(cells_in(LATTICE, box).size for box in area.boxes)
    if empty > _SPARSE_CELLS:
        warn(
            f"The parts of the region lie far apart, so its cube has {empty:,} empty cells "
            "between them. It is quicker to build each part in a folder of its own."
        )
