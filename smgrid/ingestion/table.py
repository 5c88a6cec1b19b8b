"""Tables and series as a cube in memory, on the soil moisture's own step and times."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, command, option, warn
from smgrid.core.limits import check_points
from smgrid.core.paths import Location, is_remote, locate, url_of
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import MOISTURE
from smgrid.cube.schema import PERIODS, provenance, recorded
from smgrid.grids.slots import Slots, show
from smgrid.ingestion.pairing import MAX_KM, check_max_distance, files_of
from smgrid.ingestion.plan import Settings
from smgrid.ingestion.points import choose_sources, slotted_cube, table_remedy
from smgrid.ingestion.warnings import ingest_warnings
from smgrid.readers.choices import Choices
from smgrid.readers.files import FrameInput, inputs_of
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
    given: Location | pd.DataFrame | Sequence[Location | pd.DataFrame],
    names: dict[str, str],
    units: dict[str, str],
    step: str | None,
    sources: Mapping[str, Location] | None = None,
    max_km: float = MAX_KM,
) -> xr.Dataset:
    """``names``, ``units`` and ``sources`` are by variable.

    With no ``step``, the slots are the rows of the soil moisture, or 12 h for a satellite's.
    """
    check_max_distance(max_km)
    files, choices = _files(given), Choices.parse(sources, names, units)
    chosen, _ = choose_sources(files, choices, "paper", None, skip_bad=False)
    leading = next(iter(chosen.values()))
    path, sites = files_of(leading.files), _series_of(leading)
    if not sites:
        raise SmgridError(f"{path} holds no records.")
    usual = "12h" if leading.kind == "satellite" and not _is_daily(sites) else None
    slots = _given_slots(sites, length) if (length := step or usual) else _own_slots(sites, path)
    last = sites if leading.variable in MOISTURE else _series_of(leading, slots)
    limits = [(a.seconds[0], b.seconds[-1]) for a, b in zip(sites, last, strict=True)]
    ends = slots.nearest(np.array(limits))
    period, readings = range(ends.min(), ends.max() + 1), sum(s.seconds.size for s in sites)
    if len(period) > _MOST_EMPTY * readings:
        raise SmgridError(
            f"{path} runs from {show(slots.stamp(period[0]))} to {show(slots.stamp(period[-1]))}, "
            "with few rows between. Check its first and last dates, or give a longer "
            f"{option('step')}."
        )
    check_points(len(sites), len(period), readings / len(sites), len(chosen), table_remedy())
    settings = Settings(None, None, slots, period, "paper", False)
    cube, totals = slotted_cube(chosen, [], settings, max_km, skip_bad=False, whole_period=True)
    cube.encoding = {PERIODS: _periods(sites, cube["time"].values[ends - period.start])}
    frames: list[object] = [each for each in files if isinstance(each, FrameInput)]
    if (first := next(iter(leading.files))) not in frames:
        cube.encoding["source"] = url_of(*locate(first))

    # With these options, a product can open its table again as it was first opened.
    options: dict[str, Any] = {"variable": names, "units": units, "step": step}
    if len(files) > 1:
        options |= {"source": choices.sources, "max_distance": max_km}
        options["files"] = [url_of(*locate(f)) for f in files if not isinstance(f, FrameInput)]
    record = recorded(cube, "ingest") | {"table": options}
    cube.attrs |= provenance(ingest=record)
    for message in ingest_warnings(record, totals, slots):
        warn(message)
    for variable, source in chosen.items():
        counts: Counter[str] = Counter()
        for each in sites if source is leading else _series_of(source):
            odd = impossible(variable, each.screen()[0])
            counts += Counter({rule: int(mask.sum()) for rule, mask in odd.items()})
        for rule, count in counts.items():
            where = files_of(source.files)
            warn(f"{where}: {count:,} value(s) of {variable} are {rule}, and are left out.")
    return cube


def _files(given: Location | pd.DataFrame | Sequence[Location | pd.DataFrame]) -> list[str]:
    if isinstance(given, pd.DataFrame):
        return [FrameInput(given)]
    if isinstance(given, str | os.PathLike):
        return [os.fspath(given)]
    paths = [each for each in given if not isinstance(each, pd.DataFrame)]
    frames = [FrameInput(each) for each in given if isinstance(each, pd.DataFrame)]
    if len(frames) > 1:
        raise SmgridError("Give at most one DataFrame. Join several with pandas.concat or merge.")
    files = inputs_of(paths)
    for path in files:
        if not reader_of(path).sources:
            raise SmgridError(
                f"{path} is a grid, and only tables and series are paired here. Make one cube of "
                f"grids with {command('ingest')}, and give that."
            )
    return [*files, *frames]


def _series_of(source: SeriesSource, slots: Slots | None = None) -> list[TimeSeries]:
    parts = source.parts(source.files)
    found = (each for part in parts for each in read_part(part, source.variable, refuse, slots))
    return [each for each in found if each.seconds.size]


def _periods(sites: list[TimeSeries], spans: np.ndarray) -> dict[str, np.ndarray]:
    """By station, the first and the last slot of any of its sensors."""
    periods: dict[str, np.ndarray] = {}
    for series, span in zip(sites, spans, strict=True):
        if (name := dict(series.place.labels).get("station")) is not None:
            both = np.concatenate([periods.get(name, span), span])
            periods[name] = np.array([both.min(), both.max()])
    return periods


def _is_daily(sites: list[TimeSeries]) -> bool:
    """Whether the times are dates, and so no satellite's own."""
    return not any((series.seconds % DAY).any() for series in sites)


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
