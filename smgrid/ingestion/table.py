"""One table as a cube in memory, on the table's own step and times."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.paths import Location, is_remote, locate, url_of
from smgrid.core.units import DAY, HOUR
from smgrid.cube.schema import PERIODS, provenance, recorded
from smgrid.grids.slots import Slots, show
from smgrid.ingestion.plan import Settings
from smgrid.ingestion.points import offered, slotted_cube
from smgrid.ingestion.warnings import ingest_warnings
from smgrid.readers.choices import Choices
from smgrid.readers.files import FrameInput
from smgrid.readers.formats import table, uscrn
from smgrid.readers.problems import GranuleError, impossible, refuse
from smgrid.readers.protocol import Track
from smgrid.readers.registry import format_of

_MOST_EMPTY = 1000  # slots for each row; more, and a date is surely mistyped


def is_table(path: str) -> bool:
    filesystem, key = locate(path)
    if filesystem.isfile(key):
        if path.lower().endswith(table.SUFFIXES):
            return True
        with suppress(GranuleError):
            return format_of(path if is_remote(path) else key) in (table.NAME, uscrn.NAME)
    return False


def table_cube(
    given: Location | pd.DataFrame, names: dict[str, str], units: dict[str, str], step: str | None
) -> xr.Dataset:
    is_frame = isinstance(given, pd.DataFrame)
    path = FrameInput(given) if isinstance(given, pd.DataFrame) else os.fspath(given)
    chosen, _ = offered([path], Choices.parse(None, names, units), "paper", None, skip_bad=False)
    leading = next(iter(chosen.values()))
    tracks = [track for part in leading.parts(leading.places) for track in part(refuse)]
    slots = _own_slots(tracks, path) if step is None else _given_slots(tracks, step)
    ends = slots.nearest(np.array([track.seconds[[0, -1]] for track in tracks]))
    period = range(ends.min(), ends.max() + 1)
    if len(period) > _MOST_EMPTY * sum(track.seconds.size for track in tracks):
        raise SmgridError(
            f"{path} runs from {show(slots.stamp(period[0]))} to {show(slots.stamp(period[-1]))}, "
            "with few rows between. Check its first and last dates, or give a longer --step."
        )
    settings = Settings(None, None, slots, period, "paper", False)
    cube, totals = slotted_cube(chosen, [], settings, 0, skip_bad=False, whole_period=True)
    spans = cube["time"].values[ends - period.start]
    cube.encoding = {PERIODS: dict(zip(cube["station"].values, spans, strict=True))}
    if not is_frame:
        cube.encoding["source"] = url_of(*locate(path))

    # With these options, a product can open its table again as it was first opened.
    record = recorded(cube, "ingest") | {"table": {"variable": names, "units": units, "step": step}}
    cube.attrs |= provenance(ingest=record)
    doubts = ingest_warnings(record, totals, slots)
    for variable, offer in chosen.items():
        own = (track for part in offer.parts(offer.places) for track in part(refuse))
        for rule, count in _strays(variable, own).items():
            doubts.append(f"{path}: {count:,} value(s) of {variable} are {rule}, and are left out.")
    for message in doubts:
        warnings.warn(message, stacklevel=2)
    return cube


def _strays(variable: str, tracks: Iterable[Track]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for track in tracks:
        counts += Counter({r: int(m.sum()) for r, m in impossible(variable, track.values).items()})
    return counts


def _own_slots(tracks: list[Track], path: str) -> Slots:
    """The commonest interval; or whole or half days, if only days with a value have a row."""
    gaps = np.concatenate([np.diff(track.seconds) for track in tracks]).astype(np.int64)
    if not gaps.size:
        raise SmgridError(f"{path} has one time for each site; a series is needed.")
    seconds = np.concatenate([track.seconds for track in tracks]).astype(np.int64)
    usual, shared = _commonest(gaps), int(np.gcd.reduce(seconds - seconds[0]))
    if shared >= 60 and (shared == usual or shared % (DAY // 2) == 0):
        return Slots(shared, int(seconds[0] % shared))
    if usual < 60:
        raise SmgridError(f"{path} has rows {usual} s apart. Add a longer step, as in --step 1h.")
    odd = seconds[seconds % usual != _commonest(seconds % usual)][0]
    hours = min(round(usual / HOUR), 24)
    raise SmgridError(
        f"{path}: its times are uneven: most rows are {usual / HOUR:.4g} h apart, but "
        f"{show(odd)} UTC is out of step. Mend it, or take the nearest to even times, as in "
        f"--step {f'{hours}h' if hours else f'{round(usual / 60)}min'}."
    )


def _given_slots(tracks: list[Track], step: str) -> Slots:
    """From 00 UTC if readings are at those times; else at the hour when most are made."""
    length = Slots.parse(step, 0).step
    seconds = np.concatenate([track.seconds[~np.isnan(track.values)] for track in tracks])
    hours = (np.rint(seconds / HOUR).astype(np.int64) * HOUR) % length
    offsets, counts = np.unique(hours, return_counts=True)
    if length % HOUR or not offsets.size or (offsets[0] == 0 and 2 * counts[0] > counts.max()):
        return Slots(length, 0)
    return Slots(length, int(offsets[counts.argmax()]))


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
