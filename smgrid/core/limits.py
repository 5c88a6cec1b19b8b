"""The largest jobs that smgrid takes. docs/limits.md states them for users.

Each check is made before the memory is taken. A ``remedy`` names options that the caller has.
"""

from smgrid.core.errors import SmgridError, option
from smgrid.core.words import byte_size

MOST_SLOTS = 10_000_000  # 19 years of minutes
MOST_GRID_CELLS = 100_000_000  # the world has 6 million at 9 km, and 56 million at 3 km
MOST_GRID_VALUES = 10**12  # ten years of the world at 9 km, hour by hour, are half of it
MOST_LOCATIONS = 1_000_000
MOST_VALUES = 1_000_000_000  # of one variable in memory: 4 GB
MOST_CELLS = 250_000_000  # of one file's map in memory
MOST_ROWS = 10_000_000  # of one table
LARGEST_FILE = 500_000_000  # bytes; thirty years of hours in ISMN's longer layout take 36 MB
LARGEST_ZIP = 500_000_000_000
WORKERS_A_CORE = 4  # more than one can help while they wait for a network

_FEW_VALUES = 20_000_000  # so many fit on any machine, however empty they are
_MOST_TIMES_A_READING = 100  # SMAP, once in three days, has 72 in hourly slots
_BYTES_A_VALUE = 16  # a value and its coverage, once as they are read and once in the cube


def check_grid(cells: int, slots: int = 1) -> None:
    """Raise if a gridded cube is too large to make."""
    smaller = f"a smaller {option('bbox')}"
    if cells > MOST_GRID_CELLS:
        raise SmgridError(
            f"The cube would have {cells:,} cells, over the limit of {MOST_GRID_CELLS:,}. Give "
            f"{smaller} or a coarser {option('grid')}."
        )
    shorter = f"a longer {option('step')}, or {option('start')} and {option('end')}"
    _check_slots(slots, f"Give {shorter}")
    if cells * slots > MOST_GRID_VALUES:
        raise SmgridError(
            f"The cube would have {cells:,} cells by {slots:,} slots, over the limit of "
            f"{MOST_GRID_VALUES:,} values. Give {smaller}, {shorter}."
        )


def check_points(locations: int, slots: int, readings: float, variables: int, remedy: str) -> None:
    """Raise if so many series cannot be held on one time axis. ``readings`` is their mean."""
    if locations > MOST_LOCATIONS:
        raise SmgridError(
            f"{locations:,} locations are over the limit of {MOST_LOCATIONS:,}. Give fewer at once."
        )
    _check_slots(slots, remedy)
    if (values := locations * slots) <= _FEW_VALUES:
        return
    from distributed.system import MEMORY_LIMIT  # it knows a container's limit, but loads slowly

    needed = values * variables * _BYTES_A_VALUE
    if slots > _MOST_TIMES_A_READING * readings:
        cause = f"over {1 - 1 / _MOST_TIMES_A_READING:.0%} of them would be empty"
    elif values > MOST_VALUES:
        cause = f"the limit is {MOST_VALUES:,} values"
    elif needed > MEMORY_LIMIT:
        cause = f"they need {byte_size(needed)}, and this machine has {byte_size(MEMORY_LIMIT)}"
    else:
        return
    raise SmgridError(
        f"{locations:,} locations by {slots:,} times are too many to hold in memory: {cause}. "
        f"{remedy}."
    )


def _check_slots(slots: int, remedy: str) -> None:
    if slots > MOST_SLOTS:
        raise SmgridError(f"{slots:,} slots are over the limit of {MOST_SLOTS:,}. {remedy}.")


def check_workers(count: int, remedy: str = "") -> None:
    """Raise if this machine should not start so many processes."""
    from dask.system import CPU_COUNT

    if count > (most := WORKERS_A_CORE * CPU_COUNT):
        remedy = remedy or f"Give {option('workers', CPU_COUNT)}, or leave it out"
        raise SmgridError(
            f"{count:,} workers are too many for this machine's {CPU_COUNT} core(s); the limit is "
            f"{most}. {remedy}."
        )
