"""``ingest``: granules, stations or time series to a cube."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import Location, check_target
from smgrid.core.units import HOUR
from smgrid.cube.open import open_store
from smgrid.cube.schema import recorded
from smgrid.cube.write import write_store
from smgrid.grids.box import parse_box
from smgrid.grids.grid import parse_grid
from smgrid.grids.slots import Duration, Moment, Slots
from smgrid.ingestion.append import Earlier
from smgrid.ingestion.granules import ingest_granules
from smgrid.ingestion.pairing import check_max_distance
from smgrid.ingestion.plan import Settings
from smgrid.ingestion.plausibility import implausible, records_in
from smgrid.ingestion.points import point_cube
from smgrid.ingestion.warnings import ingest_warnings
from smgrid.readers.choices import Choices
from smgrid.readers.files import Paths, inputs_of
from smgrid.readers.products import check_quality
from smgrid.readers.sources import are_series


def ingest(
    paths: Paths | pd.DataFrame,
    store: Location,
    *,
    bbox: str | Sequence[float] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    grid: str | int | None = None,
    quality: str | None = None,
    step: Duration | None = None,
    offset: Duration | None = None,
    retrieval_inputs: bool = False,
    source: Mapping[str, Location] | None = None,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    max_distance: float = 25.0,
    skip_bad: bool = False,
    overwrite: bool = False,
    append: bool = False,
) -> xr.Dataset:
    """Put soil moisture and rain, or either alone, in one cube, and open it.

    Gridded files, of a known product or any CF NetCDF or Zarr, make a grid. Stations and time
    series make a cube on (location, time); given both, the series gives soil moisture and the
    stations give rain and air temperature.

    The store appears only when it is whole, and the same call resumes after an interruption.
    Granules are read in parallel on the current Dask client: see ``smgrid.cluster.connect``.

    Parameters
    ----------
    paths
        Files, folders, globs or URLs, whose formats are detected from content; or a table as a
        ``pandas.DataFrame``.
    store
        A path or an fsspec URL.
    bbox
        ``"conus"``, or west, south, east and north in degrees. A box whose west is greater than
        its east crosses the date line. By default, it is what the soil moisture granules span or,
        if they are global, what the rain spans.
    start, end
        The first and last slots to keep, as ISO dates or times in UTC. A date is taken whole.
    grid
        EASE-Grid 2.0 at ``"36km"``, ``"25km"``, ``"9km"``, ``"3km"`` or ``"1km"``. By default,
        the soil moisture's own grid, or 9 km if that is in another projection or there is none.
    quality
        Which retrievals to keep: ``paper`` (the default), ``recommended`` or ``all``.
    step, offset
        Slots lie at ``offset`` after 00 UTC and every ``step`` from there: by default 00 and
        12 UTC. Where those would mix SMAP's two passes, as near Greenwich, the default is the
        hours of the passes. A number is hours.
    retrieval_inputs
        Also keep brightness temperature and the other inputs of the retrieval.
    source
        Where two inputs give a variable, the path of the one to use: ``{"soil_moisture": path}``.
    variable, units
        A variable's name and units in the files, where the product is unknown or they are not the
        usual ones: ``variable={"soil_moisture": "vwc"}, units={"soil_moisture": "vol%"}``.
        In a grid, any other name, such as ``ndvi``, adds an ancillary map.
    max_distance
        How far, in km, a location may look for another input's rain and air temperature.
    skip_bad
        Go on past files that cannot be read, and list them in the cube's attributes.
    overwrite
        Replace an existing cube, once the new one is whole.
    append
        Add the granules that are new to an existing cube, with that cube's own settings. A better
        granule, such as IMERG Final for Late, replaces the values of the old one.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.date_range("2024-06-04", periods=3)
    >>> table = pd.DataFrame({"date": days, "sm": [0.2, 0.3, 0.25], "rain": [0, 8, 0]})
    >>> cube = smgrid.ingest(table, "cube.zarr", step="1d")
    >>> cube["precipitation"].values.tolist()
    [[0.0, 8.0, 0.0]]
    """
    if append and overwrite:
        raise SmgridError(
            f"{option('append', True)} keeps the cube, and {option('overwrite', True)} replaces "
            "it. Give only one."
        )
    earlier = Earlier.open(store) if append else None
    usual = earlier.settings.slots if earlier else Slots(12 * HOUR, 0)
    slots = Slots.parse(
        usual.step / HOUR if step is None else step,
        usual.offset / HOUR if offset is None else offset,
    )
    check_quality(level := "paper" if quality is None else quality)
    period, lattice = slots.between(start, end), None if grid is None else parse_grid(grid)
    settings = Settings(parse_box(bbox), lattice, slots, period, level, bool(retrieval_inputs))
    choices = Choices.parse(source, variable, units)
    check_max_distance(max_distance)
    if earlier:
        given = {"bbox": bbox, "grid": grid, "quality": quality, "step": step}
        given |= {"offset": offset, "retrieval_inputs": retrieval_inputs or None}
        earlier.check(settings, given)
        first = earlier.settings.period.start if start is None else period.start
        settings = replace(earlier.settings, period=range(first, period.stop))
    else:
        check_target(store, overwrite)
        if offset is None and slots == usual:
            settings = replace(settings, free_period=(start, end))

    files = inputs_of(paths)
    if earlier or not are_series(files):
        settings = replace(settings, choices=earlier.with_own(choices) if earlier else choices)
        ingest_granules(
            files, store, settings, skip_bad=skip_bad, overwrite=overwrite, earlier=earlier
        )
        cube = open_store(store)
        for message in implausible(records_in(cube), str(store)):
            warn(message)
        return cube
    if lattice is not None or retrieval_inputs:
        wrong = option("retrieval_inputs" if retrieval_inputs else "grid")
        raise SmgridError(f"{wrong} is for granules, not stations or series. Leave it out.")
    cube, totals = point_cube(files, choices, settings, max_distance, skip_bad)
    write_store(cube, store, overwrite=overwrite)
    record = recorded(cube, "ingest")
    for message in ingest_warnings(record, totals, replace(slots, offset=record["offset_seconds"])):
        warn(message)
    return open_store(store)
