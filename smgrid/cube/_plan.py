"""From a catalogue of granules to the grid, the slots and the tasks of an ingest."""

from collections import defaultdict
from dataclasses import dataclass

from smgrid._errors import SmgridError
from smgrid.grids._box import Box
from smgrid.grids._grid import EASE, LATTICES, Grid, cells_in, cells_under
from smgrid.grids._slots import Slots, show
from smgrid.readers._image import Image
from smgrid.readers._registry import Catalogue
from smgrid.readers._variables import RETRIEVAL_INPUTS

_SLAB_BYTES = 300e6
_MOST_SLOTS = 64
_FEWEST_SLABS = 16
_WORDS = {"soil_moisture": "soil moisture", "precipitation": "rain"}
# The variables that are over a step and not at an instant, and what tells how well each is known.
COVERAGES = {"precipitation": "precipitation_coverage"}


@dataclass(frozen=True)
class Settings:
    box: Box | None
    lattice: Grid | None
    slots: Slots
    period: range  # slot numbers
    quality: str
    retrieval_inputs: bool
    target: Grid | None = None  # the cube's grid, in an append

    def crop(self, grid: Grid) -> Grid:
        """What must be read of a file's grid, as far as is known before all are scanned."""
        if self.box is None:
            return grid
        lattice = self.lattice or (EASE["36km"] if grid.in_degrees else LATTICES[grid.name])
        target = cells_in(lattice, self.box)
        return cells_under(grid, target) if target.size else grid.window(range(0), range(0))


@dataclass(frozen=True)
class Slab:
    """One task: a run of slots of one product, over the whole grid."""

    variable: str
    numbers: range
    window: Grid  # on the product's own lattice
    images: list[Image]


@dataclass(frozen=True)
class Layout:
    grid: Grid
    numbers: range
    slab_slots: int
    series: dict[str, tuple[str, ...]]  # the cube's time series, by the product that gives them


def series_of(variable: str, settings: Settings) -> tuple[str, ...]:
    """What a product gives the cube: first what its values rest on, then the values."""
    if variable in COVERAGES:
        return COVERAGES[variable], variable
    return "retrieval_count", variable, *(RETRIEVAL_INPUTS if settings.retrieval_inputs else ())


def reach(image: Image, variable: str, slots: Slots) -> range:
    """The slots that an image bears on."""
    return (slots.ending if variable in COVERAGES else slots.around)(image.start, image.end)


def wanted(image: Image, variable: str, settings: Settings) -> range:
    """Those of its slots that lie in the period."""
    numbers, period = reach(image, variable, settings.slots), settings.period
    return range(max(numbers.start, period.start), min(numbers.stop, period.stop))


def plan(
    found: Catalogue, settings: Settings, earlier: range | None = None
) -> tuple[Layout, list[Slab]]:
    """Nothing here depends on the workers, so that a run can resume with more or fewer.

    ``earlier`` is the slots of the cube that is appended to.
    """
    if not found.grids:
        raise SmgridError("The granules hold no data.")
    extents = {variable: found.extent(variable) for variable in sorted(found.grids, reverse=True)}
    grid = settings.target or _target(extents, settings)
    windows = {variable: cells_under(extent, grid) for variable, extent in extents.items()}
    touched = {
        variable: _in_period(_in_place(found, variable, grid, settings), variable, settings)
        for variable in extents
    }
    spans = [slots for pairs in touched.values() for _, slots in pairs]
    if earlier:
        spans.append(earlier)
    elif len(touched) > 1:
        _check_overlap(touched)
    numbers = range(min(span.start for span in spans), max(span.stop for span in spans))

    extras = RETRIEVAL_INPUTS if settings.retrieval_inputs else ()
    cells = max(grid.size, *(window.size for window in windows.values()))
    slot_bytes = cells * (24 + 8 * len(extras))
    length = max(1, min(int(_SLAB_BYTES / slot_bytes), _MOST_SLOTS, len(numbers) // _FEWEST_SLABS))

    slabs = []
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
    series = {variable: series_of(variable, settings) for variable in extents}
    return Layout(grid, numbers, length, series), slabs


def _target(extents: dict[str, Grid], settings: Settings) -> Grid:
    """The box, or else what the soil moisture spans, unless only the rain is regional."""
    leading = next(iter(extents.values()))
    lattice = settings.lattice or (EASE["9km"] if leading.in_degrees else LATTICES[leading.name])
    regional = (extent for extent in extents.values() if extent != LATTICES[extent.name])
    grid = cells_in(lattice, settings.box or next(regional, leading).box)
    if not grid.size:
        what = f"The box {settings.box}" if settings.box else f"The data, at {leading.box},"
        raise SmgridError(f"{what} lies outside EASE-Grid 2.0, which ends at 85° north and south.")
    return grid


def _in_place(found: Catalogue, variable: str, grid: Grid, settings: Settings) -> list[Image]:
    target = grid.box
    inside = {window for window in found.grids[variable] if _overlaps(window.box, target)}
    if not inside:
        where = f"The box {settings.box}" if settings.box else f"The soil moisture, at {target},"
        raise SmgridError(
            f"{where} lies outside the {_WORDS[variable]} data, which span "
            f"{found.extent(variable).box} (west,south,east,north)."
        )
    if not (images := [image for image in found.of(variable) if image.grid in inside]):
        raise SmgridError(f"No swath of the {_WORDS[variable]} granules crosses the box {target}.")
    return images


def _overlaps(first: Box, second: Box) -> bool:
    width = min(first.east, second.east) - max(first.west, second.west)
    return min(width, min(first.north, second.north) - max(first.south, second.south)) > 1e-6


def _in_period(images: list[Image], variable: str, settings: Settings) -> list[tuple[Image, range]]:
    """The images that reach a wanted slot, each with those slots."""
    pairs = [(image, slots) for image in images if (slots := wanted(image, variable, settings))]
    if not pairs:
        raise SmgridError(
            f"No {_WORDS[variable]} falls between the start and the end that were given: its "
            f"granules run {_period_of(images)}."
        )
    return pairs


def _check_overlap(touched: dict[str, list[tuple[Image, range]]]) -> None:
    moisture, rain = ({n for _, numbers in pairs for n in numbers} for pairs in touched.values())
    if not moisture & rain:
        periods = [
            f"{_WORDS[variable]} runs {_period_of([image for image, _ in pairs])}"
            for variable, pairs in touched.items()
        ]
        raise SmgridError(
            f"The products do not overlap in time: {' and '.join(periods)}, with no slot in "
            "common. Give granules for the same dates."
        )


def _period_of(images: list[Image]) -> str:
    return f"from {show(min(i.start for i in images))} to {show(max(i.end for i in images))} UTC"
