"""The steps from granules to a report. Each does nothing if its result is up to date."""

import hashlib
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.words import counted, percent
from smgrid.cube.open import open_store
from smgrid.cube.schema import provenance, recorded
from smgrid.grids.box import Box
from smgrid.grids.grid import cells_in
from smgrid.grids.slots import Slots
from smgrid.ingestion.ingest import ingest
from smgrid.methods.append import append
from smgrid.methods.gapfill.gapfill import gapfill, method_named
from smgrid.methods.gapfill.product import Status, profile_warning, unfitted_warning
from smgrid.methods.profile.profile import profile
from smgrid.readers.area import LATTICE, Area
from smgrid.record.assemble import assemble
from smgrid.record.folder import CUBE, PARTS, PRODUCT, REPORT, TABLE, Folder, edition
from smgrid.reporting.report import report
from smgrid.writers.export import export
from smgrid.writers.store import write

# Warnings of ingest about the slots, which build chooses itself, or that repeat the plan's.
_NOT_FOR_A_BUILD = (
    r"No granule is new|\d+% of retrievals are over|The step is shorter|The rain joins runs"
)
# These count all the cells of a box. Those that matter are checked in the cube and the product.
_OF_A_WHOLE_BOX = r"Most rain is unknown|No retrieval in the box"
_INPUTS = ("soil_moisture", "precipitation", "air_temperature", "porosity")


def is_box(area: Area) -> bool:
    return area.sites is None and area.shape is None


def store_of(folder: Folder, area: Area, box: Box) -> Path:
    """The cube that a box is ingested into."""
    cells = cells_in(LATTICE, box)
    name = f"r{cells.rows[0]}-{cells.rows[-1]}.c{cells.cols[0]}-{cells.cols[-1]}.zarr"
    return folder / CUBE if is_box(area) else folder / PARTS / name


def boxes_to_ingest(
    folder: Folder, area: Area, granules: Mapping[Box, Path], period: range, quality: str
) -> dict[Box, dict[str, Any]]:
    """The boxes whose cubes lack some files or slots, each with its mark for when it has them."""
    done, waiting = folder.notes().get("ingested", {}), {}
    for box, path in granules.items():
        with os.scandir(path) as listing:
            stats = ((entry.name, entry.stat()) for entry in listing if entry.name[0] != ".")
            files = sorted((name, stat.st_size, stat.st_mtime_ns) for name, stat in stats)
        store, digest = store_of(folder, area, box), hashlib.sha256(repr(files).encode())
        mark = {"files": len(files), "digest": digest.hexdigest()[:16]}
        mark |= {"first": period.start, "quality": quality}
        before = done.get(store.name, {})
        # A later end adds nothing if the cube already stopped short of the earlier end.
        ended = before.get("end") == period.stop or before.get("short", False)
        if not (edition(store) and ended and mark.items() <= before.items()):
            waiting[box] = mark | {"end": period.stop}
    return waiting


def ingest_boxes(
    folder: Folder,
    area: Area,
    granules: Mapping[Box, Path],
    marks: Mapping[Box, dict[str, Any]],
    slots: Slots,
    period: range,
) -> None:
    start, end = (str(time)[:19] for time in slots.times(period)[[0, -1]])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOT_FOR_A_BUILD)
        if not is_box(area):
            warnings.filterwarnings("ignore", _OF_A_WHOLE_BOX)
        for box, mark in marks.items():
            store = store_of(folder, area, box)
            before = recorded(open_store(store), "ingest") if edition(store) else {}
            grown = before.get("quality") == mark["quality"]
            cube = ingest(
                granules[box],
                store,
                bbox=box._replace(east=box.west + box.width) if box.width > 180 else box,
                start=start,
                end=end,
                step=np.timedelta64(slots.step, "s"),
                offset=np.timedelta64(slots.offset, "s"),
                quality=mark["quality"],
                append=grown,
                overwrite=not grown,  # an interrupted first run may have had fewer files
            )
            short = bool(cube["time"].values[-1] < np.datetime64(end))
            done = folder.notes().get("ingested", {})
            folder.note(ingested=done | {store.name: mark | {"short": short}})


def cube_is_current(folder: Folder, area: Area) -> bool:
    return is_box(area) or folder.notes().get("assembled") == _editions(folder, area)


def _editions(folder: Folder, area: Area) -> str:
    stores = [folder / CUBE, *(store_of(folder, area, box) for box in area.boxes)]
    return hashlib.sha256(repr(list(map(edition, stores))).encode()).hexdigest()[:16]


def assemble_cube(folder: Folder, area: Area) -> None:
    parts = {box: open_store(store_of(folder, area, box)) for box in area.boxes}
    write(assemble(area, parts), folder / CUBE, overwrite=True)
    folder.note(assembled=_editions(folder, area))
    cube = open_store(folder / CUBE)
    if "precipitation" in cube:
        used = int((cube["region_share"] != 0).sum()) if area.sites is None else len(area.sites)
        known, values = int(cube["precipitation"].count()), used * cube.sizes["time"]
        if known < values / 2:
            warn(f"Rain is known for only {percent(known, values)} of the place and the period.")


def product_is_current(folder: Folder, layered: bool) -> bool:
    if edition(folder / PRODUCT) is None:
        return False
    product = open_store(folder / PRODUCT)
    made = recorded(product, "build") or {}
    return made.get("cube") == edition(folder / CUBE) and _is_profile(product) == layered


def _is_profile(product: xr.Dataset) -> bool:
    return bool(recorded(product, "profile"))


def check_retrievals(folder: Folder, area: Area, quality: str) -> None:
    """Raise if there is nothing to fill."""
    moisture = open_store(folder / CUBE).get("soil_moisture")
    if moisture is None or not moisture.notnull().any():
        message = f"SMAP has no usable retrieval for {area} in this period, as is usual at sea."
        if moisture is not None and quality != "all":
            message += (
                " The quality rules also remove cells with open water, dense forest or frozen "
                f"ground. To keep those, run this again with {option('quality', 'all')}, which "
                "fetches nothing again."
            )
        raise SmgridError(message)


def fill_cube(folder: Folder, method: str, refit: bool, layered: bool) -> str:
    """Make or extend the product, and say which was done and why.

    The parameters are always those of the cube's present values in the slots of the fit. New days
    therefore leave them alone, and a better granule in those slots does not.
    """
    cube, fits = open_store(folder / CUBE), method_named(method).has_parameters
    earlier = open_store(folder / PRODUCT) if edition(folder / PRODUCT) else None
    make: Callable[..., xr.Dataset] = profile if layered else partial(gapfill, method=method)
    if earlier is None or (reason := _why_fit_again(earlier, cube, fits, refit, layered)):
        done = "filled for the first time" if earlier is None else f"fitted afresh, as {reason}"
        product, fit = make(cube), _fit_on(cube)
    else:
        added = cube.sizes["time"] - earlier.sizes["time"]
        done = f"extended by {counted(added, 'slot')}" if added else "filled again"
        before = recorded(earlier, "build")["fit"]
        span = cube.sel(time=slice(before["first"], before["last"]))
        if (fit := _fit_on(span)) == before or not fits:
            product = append(earlier, cube)
            done += ", with the same parameters" * fits
        else:
            product = make(span)
            if span.sizes["time"] < cube.sizes["time"]:
                product = append(product, cube)
            done += ", with new parameters, as data in the period of the fit have changed"
    # In the product itself, so that no kill can part the two.
    made = {"cube": edition(folder / CUBE), "fit": fit}
    write(product.assign_attrs(provenance(build=made)), folder / PRODUCT, overwrite=True)
    return done


def _fit_on(cube: xr.Dataset) -> dict[str, Any]:
    """The slots of a fit, and a checksum of its inputs that does not depend on their chunks."""
    inputs = cube[[name for name in _INPUTS if name in cube]].fillna(0).astype(np.float32)
    sums = dask.compute(*(each.data.view(np.uint32).sum(dtype="u8") for each in inputs.values()))
    first, last = (str(time)[:19] for time in cube["time"].values[[0, -1]])
    checksum = sum(map(int, sums))
    return {"first": first, "last": last, "slots": cube.sizes["time"], "checksum": checksum}


def _why_fit_again(
    product: xr.Dataset, cube: xr.Dataset, fits: bool, asked: bool, layered: bool
) -> str:
    made = recorded(product, "build")
    if asked:
        return "asked"
    if _is_profile(product) != layered:
        return "its layers have changed"
    if not made or not product["time"].isin(cube["time"].values).all():
        return "the product was not made from this cube"
    if not fits:
        return ""
    if not (product["status"].values == Status.FITTED).any():
        return "nothing could be fitted before"
    doubled = cube.sizes["time"] >= 2 * made["fit"]["slots"]
    return "the record has doubled since the last fit" if doubled else ""


def files_of(folder: Folder, area: Area) -> list[Path]:
    """What is made from the product."""
    return [folder / REPORT] + [folder / TABLE] * (area.sites is not None)


def files_are_current(folder: Folder, area: Area) -> bool:
    current = folder.notes().get("reported") == edition(folder / PRODUCT)
    return current and all(path.exists() for path in files_of(folder, area))


def write_files(folder: Folder, area: Area) -> None:
    product = open_store(folder / PRODUCT)
    if area.sites is not None:
        columns = [
            *(str(name) for name, array in product.items() if "time" in array.dims),
            "status",
        ]
        export(product[columns].compute(), folder / TABLE, variables=columns, overwrite=True)
    report(product, folder / REPORT, cube=folder / CUBE, overwrite=True)
    _warn_of_unfilled(product, area)
    folder.note(reported=edition(folder / PRODUCT))


def _warn_of_unfilled(product: xr.Dataset, area: Area) -> None:
    status = product["status"].values
    if warning := (profile_warning if _is_profile(product) else unfitted_warning)(product):
        warn(f"{warning} Run this again with a longer period.")
    elif area.sites is not None and (names := [*area.sites.name[status != Status.FITTED]]):
        listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
        lack = "No retrieval is used" if _is_profile(product) else "No gap is filled"
        warn(
            f"{lack} at {counted(len(names), 'site')}: {listed}. The column status of "
            f"{TABLE} says why. On land, {option('quality', 'all')} may keep more retrievals."
        )
