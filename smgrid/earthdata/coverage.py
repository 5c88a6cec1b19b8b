"""What a user should know of a period before it is fetched: ends, outages and changes of run."""

import time

from smgrid.core.errors import warn
from smgrid.core.units import DAY
from smgrid.earthdata.catalogue import COLLECTIONS, Span
from smgrid.grids.slots import parse_period, show
from smgrid.readers.formats.smap import MISPLACED

_USUAL_LAG = {"merra2": 60 * DAY}  # behind today; the others are a few days
_FEW_DAYS = 5 * DAY
_OUTAGE = "SMAP has no data from {} to about {} (safe mode). A fill there follows the rain alone."
_SMAP_PERIODS = (
    ("2019-06-19", "2019-07-23", _OUTAGE),
    ("2022-08-06", "2022-09-20", _OUTAGE),
    (
        *MISPLACED,
        "SMAP's values from {} to {} were misplaced on the ground, and NASA is reprocessing them. "
        "Use those weeks with care, and fetch them again later: an append takes the new files.",
    ),
)


def warn_of_smap_periods(asked: Span) -> None:
    for first, last, message in _SMAP_PERIODS:
        if asked[0] <= parse_period("end", last)[1] and asked[1] >= parse_period("start", first)[0]:
            warn(message.format(first, last))


def warn_of_later_run(product: str, final_end: float | None) -> None:
    """``final_end`` is None if the Final run ends before the period."""
    ending = "has no files for this period"
    if final_end is not None:
        ending = f"ends at {show(final_end)} UTC"
    warn(
        f"IMERG's Final run {ending}, so the rain after it is the Late run "
        f"({COLLECTIONS[product].later}), which is not corrected with gauges. The cube records "
        "which days are from which, and an append replaces Late with Final once that is out."
    )


def warn_of_uncovered(product: str, asked: Span, listed: Span) -> None:
    """``listed`` runs from the start of the first file to the end of the last."""
    step = COLLECTIONS[product].step
    if not step:
        return  # swaths and composites leave days out by nature
    last = min(asked[1], time.time() - _USUAL_LAG.get(product, _FEW_DAYS))
    gaps = [f"before {show(listed[0])}"] if listed[0] - asked[0] >= step else []
    gaps += [f"after {show(listed[1])}"] if last - listed[1] >= step else []
    if gaps:
        warn(f"NASA lists no {product} files {' or '.join(gaps)} UTC, in the period asked for.")


def missing_spans(asked: Span, held: list[Span]) -> list[Span]:
    """The parts of ``asked`` that no span of ``held`` covers."""
    gaps, first = [], asked[0]
    for start, end in sorted(held):
        if first < start and first <= asked[1]:
            gaps.append((first, min(start - 1, asked[1])))
        first = max(first, end + 1)
    return [*gaps, (first, asked[1])] if first <= asked[1] else gaps
