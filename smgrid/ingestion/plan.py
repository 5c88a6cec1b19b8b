"""Plan an ingest from a catalogue of granules: the cube's grid, its slots and the tasks."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.limits import check_grid
from smgrid.core.units import HOUR
from smgrid.core.variables import MEASURED, MOISTURE, in_words
from smgrid.grids.box import Box
from smgrid.grids.grid import EASE, Grid, cells_around, cells_in, cells_under
from smgrid.grids.slots import Moment, Slots, show, slots_for_passes
from smgrid.readers.catalogue import Catalogue
from smgrid.readers.choices import Choices
from smgrid.readers.protocol import KEPT, Image
from smgrid.readers.registry import reader_named

_SLAB_BYTES = 300e6
_MOST_SLOTS = 64
_FEWEST_SLABS = 16
_MARGIN = 0.25  # degrees; over half of the widest cell of a cube that is not on its own lattice
# A pass is up to 1.5 h off its nominal time, so if that is further from a slot it may miss it.
_SAFE_HOURS = 4.5
_NO_TIME = range(1)  # the slots of a static map, in the ledger
# The variables that are for a whole step, and the variable that holds the coverage of each.
COVERAGES = {
    "precipitation": "precipitation_coverage",
    "air_temperature": "air_temperature_coverage",
}


@dataclass(frozen=True)
class Settings:
    """What the user asks of an ingest."""

    box: Box | None
    lattice: Grid | None
    slots: Slots
    period: range  # slot numbers
    quality: str
    retrieval_inputs: bool
    target: Grid | None = None  # the cube's grid, in an append
    choices: Choices = field(default_factory=lambda: Choices({}, {}, {}))
    # The start and the end that were asked for, if the user has left the slots to smgrid.
    free_period: tuple[Moment | None, Moment | None] | None = None

    def for_passes(self, product: str, lon: np.ndarray) -> "Settings":
        """With other slots, if the default ones would take two passes into one."""
        lon = lon[~np.isnan(lon)]
        if not (self.free_period and lon.size and product.startswith(("SMAP", "SMOS"))):
            return self
        slots, lag = slots_for_passes(lon, _SAFE_HOURS)
        if lag > _SAFE_HOURS:
            warn(
                "The data span so many longitudes that no 12-hour slots suit them all. Near 0° and "
                "180°, a morning and an evening pass may be averaged in one slot. Give a narrower "
                f"{option('bbox')}, or {option('step', '6h')}."
            )
        if slots == self.slots or lag > _SAFE_HOURS:
            return replace(self, free_period=None)
        hour = slots.offset // HOUR
        warn(
            f"The slots are at {hour:02} and {hour + 12} UTC, so that the morning and the evening "
            f"pass each have their own. {option('offset')} sets other times."
        )
        return replace(self, slots=slots, period=slots.between(*self.free_period), free_period=None)

    def crop(self, grid: Grid) -> Grid:
        """What must be read of a file's grid, as far as is known before all are scanned."""
        if self.box is None:
            return grid
        if self.lattice is None and (grid.in_degrees or grid.crs):
            return cells_around(grid, self.box.grown(_MARGIN)).span_in(grid)
        target = cells_in(self.lattice or grid.lattice, self.box)
        if not target.size:
            return grid.window(range(0), range(0))
        return cells_under(grid, target).span_in(grid)


@dataclass(frozen=True)
class Slab:
    """One task: a run of slots of one product, over the whole grid."""

    variable: str
    numbers: range
    window: Grid  # on the product's own lattice
    images: list[Image]


@dataclass(frozen=True)
class Content:
    """What one input gives the cube. These names are stored in its ingest record."""

    timing: str
    basis: str = ""  # the name of the values' count or coverage, if they have one
    extras: tuple[str, ...] = ()
    units: str = ""  # of an ancillary map
    porosity: bool = False  # whether porosity comes with it


@dataclass(frozen=True)
class Layout:
    """The cube that an ingest makes."""

    grid: Grid
    numbers: range
    slab_slots: int
    contents: dict[str, Content]  # by variable

    @property
    def maps(self) -> list[str]:
        """The variables with no time."""
        static = [name for name, content in self.contents.items() if content.timing == "static"]
        return [*static, "porosity"] if self.derives_porosity else static

    @property
    def derives_porosity(self) -> bool:
        """A map of porosity that is given is used in place of the retrievals' own."""
        return "porosity" not in self.contents and any(c.porosity for c in self.contents.values())


def _content(image: Image, settings: Settings) -> Content:
    if image.variable in COVERAGES:
        return Content(image.timing, COVERAGES[image.variable])
    if image.variable not in MOISTURE:
        return Content(image.timing, units=image.units)
    reader, retrieved = reader_named(image.reader), image.timing == "retrieval"
    extras = reader.extras if settings.retrieval_inputs and retrieved else ()
    return Content(image.timing, "retrieval_count", extras, porosity=reader.porosity and retrieved)


def reach(image: Image, slots: Slots) -> range:
    """The slots that an image gives a value to."""
    if image.timing in ("total", "mean"):
        return slots.ending(image.start, image.end)
    if image.timing == "state" and image.start < image.end:
        return slots.stamped(image.start, image.end)
    return _NO_TIME if image.timing == "static" else slots.around(image.start, image.end)


def wanted(image: Image, settings: Settings) -> range:
    """The slots of an image that lie in the period."""
    numbers, period = reach(image, settings.slots), settings.period
    if image.timing == "static":
        return numbers
    return range(max(numbers.start, period.start), min(numbers.stop, period.stop))


def plan(
    found: Catalogue, settings: Settings, earlier: range | None = None
) -> tuple[Layout, list[Slab]]:
    """Nothing here depends on the workers, so that a run can resume with more or fewer.

    ``earlier`` is the slots of the cube that is appended to.
    """
    grid, order = target_of(found, settings), _in_order(found)
    extents = {variable: found.extent(variable) for variable in order}
    windows = {variable: cells_under(extent, grid) for variable, extent in extents.items()}
    placed = {variable: _in_place(found, variable, grid, settings) for variable in extents}
    contents = {variable: _content(images[0], settings) for variable, images in placed.items()}
    touched = {
        variable: _in_period(images, variable, settings)
        for variable, images in placed.items()
        if contents[variable].timing != "static"
    }
    spans = [slots for pairs in touched.values() for _, slots in pairs]
    if earlier:
        spans.append(earlier)
    elif not spans:
        raise SmgridError(
            f"The inputs give only {' and '.join(order)}, with no time. Add soil moisture or rain, "
            "or open them with smgrid.read."
        )
    else:
        _check_overlap(
            {variable: touched[variable] for variable in MEASURED if variable in touched}
        )
    numbers = range(min(span.start for span in spans), max(span.stop for span in spans))
    check_grid(grid.size, len(numbers))

    extras = sum(len(content.extras) for content in contents.values())
    # Only retrievals are gathered on their own lattice.
    own = (windows[v].size for v in touched if contents[v].timing == "retrieval")
    slot_bytes = max([grid.size, *own]) * (24 + 8 * extras)
    length = max(1, min(int(_SLAB_BYTES / slot_bytes), _MOST_SLOTS, len(numbers) // _FEWEST_SLABS))

    slabs = [Slab(v, numbers[:1], windows[v], placed[v]) for v in order if v not in touched]
    for variable, pairs in touched.items():
        members = defaultdict(list)
        for image, slots in pairs:
            first, last = ((n - numbers.start) // length for n in (slots[0], slots[-1]))
            for index in range(first, last + 1):
                members[index].append(image)
        slabs += [
            Slab(variable, numbers[index * length :][:length], windows[variable], images)
            for index, images in sorted(members.items())
        ]
    return Layout(grid, numbers, length, contents), slabs


def with_slots_for_passes(found: Catalogue, settings: Settings) -> Settings:
    """The slots stay as they are unless a pass comes near the border between two."""
    slots, images = settings.slots, found.of("soil_moisture")
    if not (settings.free_period and images):
        return settings
    # A few of L4's eight daily granules may all miss 00 and 12 UTC.
    if all(i.label.startswith("SMAP L4") and not reach(i, slots) for i in images):
        first = min((image.start + image.end) / 2 for image in images)
        slots = Slots(slots.step, round(first) % slots.step)
        warn(f"No granule is for 00 or 12 UTC, so the slots are every 12 h from {show(first)} UTC.")
        period = slots.between(*settings.free_period)
        return replace(settings, slots=slots, period=period, free_period=None)
    margin = slots.step / 2 - _SAFE_HOURS * HOUR
    for image in images:
        if image.timing != "retrieval" or np.isnan(image.start):
            continue
        if len(slots.around(image.start - margin, image.end + margin)) > 1:
            return settings.for_passes(image.label, target_of(found, settings).lon)
    return settings


def _in_order(found: Catalogue) -> list[str]:
    return [*(v for v in MEASURED if v in found.grids), *sorted(found.grids.keys() - {*MEASURED})]


def target_of(found: Catalogue, settings: Settings) -> Grid:
    """The cells of the box. With no box, those of the first input that is not global."""
    if settings.target:
        return settings.target
    if not found.grids:
        raise SmgridError("The granules hold no data.")
    extents = {variable: found.extent(variable) for variable in _in_order(found)}
    variable, leading = next(iter(extents.items()))
    foreign = leading.crs or (leading.in_degrees and variable not in MOISTURE)
    lattice = settings.lattice or (EASE["9km"] if foreign else leading.lattice)
    regional = (extent for extent in extents.values() if extent.cols != extent.lattice.cols)
    grid = cells_in(lattice, settings.box or next(regional, leading).box)
    if not grid.size:
        what = f"The box {settings.box}" if settings.box else f"The data, at {leading.box},"
        raise SmgridError(f"{what} lies outside EASE-Grid 2.0, which ends at 85° north and south.")
    check_grid(grid.size)
    return grid


def _in_place(found: Catalogue, variable: str, grid: Grid, settings: Settings) -> list[Image]:
    target = grid.box
    inside = {window for window in found.grids[variable] if window.box.overlaps(target)}
    if not inside:
        where = f"The box {settings.box}" if settings.box else f"The cube, at {target},"
        raise SmgridError(
            f"{where} lies outside the {in_words(variable)} data, which span "
            f"{found.extent(variable).box} (west,south,east,north)."
        )
    # A tile beside the cube, as at the date line, is needed to interpolate up to the edge.
    inside |= {w for w in found.grids[variable] if w.in_degrees and cells_under(w, grid).size}
    # A running total that a cube has kept lies on a window of its own.
    images = [i for i in found.of(variable) if i.grid in inside or i.reader == KEPT]
    if not images:
        raise SmgridError(
            f"No swath of the {in_words(variable)} granules crosses the box {target}."
        )
    return images


def _in_period(images: list[Image], variable: str, settings: Settings) -> list[tuple[Image, range]]:
    """The images that reach a wanted slot, each with those slots."""
    pairs = [(image, slots) for image in images if (slots := wanted(image, settings))]
    if not pairs and not any(reach(image, settings.slots) for image in images):
        first = min((image.start + image.end) / 2 for image in images)
        offset = option("offset", f"{first % settings.slots.step / HOUR:g}h")
        raise SmgridError(
            f"No {in_words(variable)} is at the time of a slot: the first is at {show(first)} UTC. "
            f"Add {offset}, or files for the slots' times."
        )
    if not pairs:
        raise SmgridError(
            f"No {in_words(variable)} falls between the start and the end that were given: its "
            f"granules run {_period_of(images)}."
        )
    return pairs


def _check_overlap(touched: dict[str, list[tuple[Image, range]]]) -> None:
    slots = [{n for _, numbers in pairs for n in numbers} for pairs in touched.values()]
    if any(slots[0].isdisjoint(others) for others in slots[1:]):
        periods = [
            f"{in_words(variable)} runs {_period_of([image for image, _ in pairs])}"
            for variable, pairs in touched.items()
        ]
        raise SmgridError(
            f"The products do not overlap in time: {' and '.join(periods)}, with no slot in "
            "common. Give granules for the same dates."
        )


def _period_of(images: list[Image]) -> str:
    return f"from {show(min(i.start for i in images))} to {show(max(i.end for i in images))} UTC"
