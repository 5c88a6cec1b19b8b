"""Running totals that an append will need, kept so that no old granule is read again.

An hour's rain is the difference of two totals, which may be in two files. So the ledger keeps each
total that has not yet met both its neighbours.
"""

from smgrid.grids._grid import Grid, cells_under
from smgrid.grids._slots import DAY
from smgrid.ingestion._ledger import Ledger, RunningTotal
from smgrid.readers._image import CARRIED, Image
from smgrid.readers._load import Loader


def carried(ledger: Ledger, like: Image) -> list[Image]:
    """The kept totals, as images of the product of ``like`` that any real copy wins over."""
    images = []
    for stamp, total in ledger.running.items():
        height, width = total.values.shape
        rows, cols = range(total.row, total.row + height), range(total.column, total.column + width)
        where = (f"the total kept at {stamp}", CARRIED, (total,), like.grid.window(rows, cols))
        images.append(
            Image(
                *where,
                *(stamp, stamp, "", (-1,)),
                variable=like.variable,
                timing="running",
                product=like.label,
                stamp=stamp,
            )
        )
    return images


def carry(ledger: Ledger, totals: list[Image], target: Grid, unfinished: set[str]) -> None:
    """Call this once the ledger has the new images. ``totals`` include those that it carried."""
    starts, ends = ledger.edges("precipitation")
    loose = [
        image
        for image in totals
        if not (image.end in ends and (image.end in starts or image.end % DAY == 0))
        if image.end in starts or image.end in ends or image.path not in unfinished
    ]
    ledger.running = {}
    if not loose:
        return
    window = loose[0].grid
    for image in loose:
        window |= image.grid
    window = cells_under(window, target)
    # A file that cannot be read has stopped the ingest by now, or is to be skipped.
    with Loader(window, lambda error: None) as loader:
        for image, values in loader.maps(loose):
            total = RunningTotal(window.rows.start, window.cols.start, values)
            ledger.running[round(image.end)] = total
