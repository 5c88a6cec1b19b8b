"""One cube from the cubes of an area's boxes: the sites' cells, or the cells of a region."""

from collections import Counter
from collections.abc import Mapping
from functools import reduce
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from smgrid.cube.blocks import block_shape, in_blocks
from smgrid.cube.schema import provenance, recorded
from smgrid.grids.box import Box
from smgrid.grids.grid import Grid, cells_in, coordinates
from smgrid.readers.area import LATTICE, Area

# These parts of an ingest record are about one box, with the cells that are not used.
_OF_ONE_BOX = (
    *("box", "first_row", "first_column", "contents", "earliest_slot"),
    *("retrievals_kept", "retrievals_removed", "rain_known", "slots_replaced"),
)
_SHARE = {"long_name": "share of the cell's area that lies in the region", "units": "1"}
_DEGREES = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east")}


def assemble(area: Area, parts: Mapping[Box, xr.Dataset]) -> xr.Dataset:
    """It has every variable and every slot of any part. What a part lacks is empty."""
    cubes = list(parts.values())
    records = [recorded(cube, "ingest") for cube in cubes]
    ends = np.concatenate([cube["time"].values[[0, -1]] for cube in cubes])
    step = np.timedelta64(records[0]["step_seconds"], "s")
    time = xr.Variable("time", np.arange(ends.min(), ends.max() + step, step), cubes[0].time.attrs)
    like = {str(name): array.variable for cube in cubes for name, array in cube.items()}
    cube = (_region if area.sites is None else _sites)(area, parts, like, time)
    attrs = {key: value for each in cubes for key, value in each.attrs.items()}
    return cube.assign_attrs(attrs | provenance(ingest=_joined(records)))


def _empty(variable: xr.Variable) -> Any:
    """A count or a coverage is 0 where there are no data, and any other value is NaN."""
    return variable.dtype.type(np.nan if variable.dtype.kind == "f" else 0)


def _slots(part: xr.Dataset, variable: xr.Variable, time: xr.Variable) -> tuple[slice, ...]:
    """Where a part's times lie among all, as the end of an index."""
    first = int(np.searchsorted(time.values, part["time"].values[0]))
    return (slice(first, first + part.sizes["time"]),) if "time" in variable.dims else ()


def _corner(part: xr.Dataset) -> tuple[int, int]:
    record = recorded(part, "ingest")
    return record["first_row"], record["first_column"]


def _sites(
    area: Area, parts: Mapping[Box, xr.Dataset], like: dict[str, xr.Variable], time: xr.Variable
) -> xr.Dataset:
    sites: pd.DataFrame = area.sites
    (rows, cols), variables = area.cells, {}
    for name, variable in like.items():
        dims = ("location", *variable.dims[2:])
        values = np.full((len(sites), time.size)[: len(dims)], _empty(variable))
        for box, part in parts.items():
            if name in part:
                own, (top, left) = area.sites_in(box), _corner(part)
                cells = part[name].data.vindex[
                    rows[own] - top, (cols[own] - left) % len(LATTICE.cols)
                ]
                where: tuple[Any, ...] = (own, *_slots(part, variable, time))
                values[where] = cells.compute()
        attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
        variables[name] = xr.Variable(dims, values, attrs)

    coords: dict[str, Any] = {
        "time": time,
        "station": ("location", sites["name"].to_numpy(object), {"long_name": "name of the site"}),
    }
    for name, centres in (("lat", LATTICE.lat[rows]), ("lon", LATTICE.lon[cols])):
        word, units = _DEGREES[name]
        coords[name] = "location", sites[name].to_numpy(), {"standard_name": word, "units": units}
        about = {"long_name": f"{word} of the centre of the site's 9 km cell", "units": "degree"}
        coords[f"cell_{name}"] = "location", centres.round(5), about
    return in_blocks(xr.Dataset(variables, coords))


def _region(
    area: Area, parts: Mapping[Box, xr.Dataset], like: dict[str, xr.Variable], time: xr.Variable
) -> xr.Dataset:
    window = area.window
    share = area.shares(window)
    blocks = block_shape({"y": share.shape[0], "x": share.shape[1], "time": time.size}, ("y", "x"))
    variables = {}
    for name, variable in like.items():
        shape = (*window.shape, time.size)[: variable.ndim]
        chunks = (*blocks.values(), -1)[: variable.ndim]
        values = dask.array.full(shape, _empty(variable), chunks=chunks)
        for box, part in parts.items():
            if name in part:
                for here, there in _overlaps(cells_in(LATTICE, box), window):
                    values[*here, *_slots(part, variable, time)] = part[name].data[there]
        inside = dask.array.from_array(
            (share > 0).reshape(*shape[:2], *[1] * (len(shape) - 2)), chunks
        )
        masked = dask.array.where(inside, values, _empty(variable))
        variables[name] = xr.Variable(variable.dims, masked, variable.attrs)
    extra = {"time": time, "region_share": (("y", "x"), share.astype(np.float32), _SHARE)}
    return xr.Dataset(variables, coordinates(window) | extra)


def _overlaps(part: Grid, window: Grid) -> list[tuple[tuple[slice, slice], tuple[slice, slice]]]:
    """Where the cells that the two share lie in the window, and where in the part."""
    turns = (part.turned(turn) for turn in (-1, 0, 1))
    return [(both.within(window), both.within(own)) for own in turns if (both := own & window).size]


def _joined(records: list[dict[str, Any]]) -> dict[str, Any]:
    """One ingest record. Each box has files of its own, so their numbers add up."""
    joined = reduce(_join, records)
    return {key: value for key, value in joined.items() if key not in _OF_ONE_BOX}


def _join(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    joined = theirs | ours
    for key in ("inputs", "products", "skipped", "time_stamps"):
        if key in joined:
            joined[key] = theirs.get(key, {}) | ours.get(key, {})
    if "rain_runs" in joined:
        own = ours.get("rain_runs", [])
        runs = own + [each for each in theirs.get("rain_runs", []) if each not in own]
        joined["rain_runs"] = sorted(runs, key=lambda each: each["start"])
    for name in ours["inputs"].keys() & theirs["inputs"].keys():
        one, other = ours["inputs"][name], theirs["inputs"][name]
        joined["inputs"][name] = one | {
            "files": one["files"] + other["files"],
            "versions": dict(Counter(one["versions"]) + Counter(other["versions"])),
            "first": min(one["first"], other["first"]),
            "last": max(one["last"], other["last"]),
        }
    return joined
