"""One table as a cube in memory, on the table's own step and times."""

import os
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import Location, is_remote, locate, url_of
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import MOISTURE
from smgrid.cube.schema import PERIODS, provenance, recorded
from smgrid.grids.slots import Slots, show
from smgrid.ingestion.plan import Settings
from smgrid.ingestion.points import choose_sources, slotted_cube
from smgrid.ingestion.warnings import ingest_warnings
from smgrid.readers.choices import Choices
from smgrid.readers.files import FrameInput
from smgrid.readers.formats import table, uscrn
from smgrid.readers.intervals import read_part
from smgrid.readers.problems import GranuleError, impossible, refuse
from smgrid.readers.protocol import SeriesSource, TimeSeries
from smgrid.readers.registry import reader_of

_TABLES = (table.NAME, uscrn.NAME)
_MOST_EMPTY = 1000  # slots for each row; with more, a date must be mistyped


def is_table(path: str) -> bool:
    filesystem, key = locate(path)
    if filesystem.isfile(key):
        if path.lower().endswith(table.SUFFIXES):
            return True
        with suppress(GranuleError):
            return reader_of(path if is_remote(path) else key, points_only=True).name in _TABLES
    return False


def table_cube(
    given: Location | pd.DataFrame, names: dict[str, str], units: dict[str, str], step: str | None
) -> xr.Dataset:
    """``names`` and ``units`` are by variable. With no ``step``, the slots are the table's rows."""
    path = FrameInput(given) if isinstance(given, pd.DataFrame) else os.fspath(given)
    chosen, _ = choose_sources(
        [path], Choices.parse(None, names, units), "paper", None, skip_bad=False
    )
    leading = next(iter(chosen.values()))
    sites = _series_of(leading)
    slots = _own_slots(sites, path) if step is None else _given_slots(sites, step)
    last = sites if leading.variable in MOISTURE else _series_of(leading, slots)
    limits = [(a.seconds[0], b.seconds[-1]) for a, b in zip(sites, last, strict=True)]
    ends = slots.nearest(np.array(limits))
    period = range(ends.min(), ends.max() + 1)
    if len(period) > _MOST_EMPTY * sum(series.seconds.size for series in sites):
        raise SmgridError(
            f"{path} runs from {show(slots.stamp(period[0]))} to {show(slots.stamp(period[-1]))}, "
            "with few rows between. Check its first and last dates, or give a longer "
            f"{option('step')}."
        )
    settings = Settings(None, None, slots, period, "paper", False)
    cube, totals = slotted_cube(chosen, [], settings, 0, skip_bad=False, whole_period=True)
    spans = cube["time"].values[ends - period.start]
    cube.encoding = {PERIODS: dict(zip(cube["station"].values, spans, strict=True))}
    if not isinstance(path, FrameInput):
        cube.encoding["source"] = url_of(*locate(path))

    # With these options, a product can open its table again as it was first opened.
    record = recorded(cube, "ingest") | {"table": {"variable": names, "units": units, "step": step}}
    cube.attrs |= provenance(ingest=record)
    for message in ingest_warnings(record, totals, slots):
        warn(message)
    for variable, source in chosen.items():
        counts: Counter[str] = Counter()
        for each in sites if source is leading else _series_of(source):
            odd = impossible(variable, each.screen()[0])
            counts += Counter({rule: int(mask.sum()) for rule, mask in odd.items()})
        for rule, count in counts.items():
            warn(f"{path}: {count:,} value(s) of {variable} are {rule}, and are left out.")
    return cube


def _series_of(source: SeriesSource, slots: Slots | None = None) -> list[TimeSeries]:
    parts = source.parts(source.files)
    return [each for part in parts for each in read_part(part, source.variable, refuse, slots)]


def _own_slots(sites: list[TimeSeries], path: str) -> Slots:
    """Slots at the commonest interval; or at whole or half days, if rows are left out."""
    gaps = np.concatenate([np.diff(series.seconds) for series in sites]).astype(np.int64)
    if not gaps.size:
        raise SmgridError(f"{path} has one time for each site; a series is needed.")
    seconds = np.concatenate([series.seconds for series in sites]).astype(np.int64)
    usual, shared = _commonest(gaps), int(np.gcd.reduce(seconds - seconds[0]))
    if shared >= 60 and (shared == usual or shared % (DAY // 2) == 0):
        return Slots(shared, int(seconds[0] % shared))
    if usual < 60:
        raise SmgridError(
            f"{path} has rows {usual} s apart. Add a longer step, as in {option('step', '1h')}."
        )
    odd = seconds[seconds % usual != _commonest(seconds % usual)][0]
    hours = min(round(usual / HOUR), 24)
    raise SmgridError(
        f"{path}: its times are uneven: most rows are {usual / HOUR:.4g} h apart, but "
        f"{show(odd)} UTC is out of step. Correct it, or take the nearest to even times, as in "
        f"{option('step', f'{hours}h' if hours else f'{round(usual / 60)}min')}."
    )


def _given_slots(sites: list[TimeSeries], step: str) -> Slots:
    """Slots from 00 UTC if readings are at those times, or else at the hour of most readings."""
    length = Slots.parse(step, 0).step
    seconds = np.concatenate([series.seconds[~np.isnan(series.values)] for series in sites])
    hours = (np.rint(seconds / HOUR).astype(np.int64) * HOUR) % length
    offsets, counts = np.unique(hours, return_counts=True)
    if length % HOUR or not offsets.size or (offsets[0] == 0 and 2 * counts[0] > counts.max()):
        return Slots(length, 0)
    return Slots(length, int(offsets[counts.argmax()]))


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
