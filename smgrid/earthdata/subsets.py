"""Subsets: which arrays and cells of a granule are asked for, and whether an answer holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import IO

import h5py

from smgrid.earthdata.network import Failure, TransientFailure
from smgrid.grids.box import Box
from smgrid.grids.grid import EASE, TENTH_DEGREE, Grid, cells_touched, cells_under, degree_lattice
from smgrid.readers.formats.smap_l3 import subset_paths

# HDF5's own records of dimensions, which point into the file that they were written in.
_SCALE_ATTRIBUTES = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}


@dataclass(frozen=True)
class Layout:
    """How a product's granules are laid out, and what a subset of one costs."""

    extent: Grid  # the cells of a whole granule
    # By path, its axes: t for time, y for rows and x for columns.
    arrays: Mapping[str, str] = field(hash=False)
    bytes_a_cell: float
    overhead: int = 40_000  # bytes of structure in every answer
    times: int = 1


def _weather(folder: str, axes: str, *names: str) -> dict[str, str]:
    own = dict.fromkeys(names, axes) | {"lat": "y", "lon": "x", "time": "t"}
    return {f"{folder}/{name}": each for name, each in own.items()}


_HALF_HOURLY = Layout(TENTH_DEGREE, _weather("/Grid", "txy", "precipitation"), 0.7)
_DAILY = Layout(TENTH_DEGREE, _weather("", "txy", "precipitation", "precipitation_cnt"), 2)
_NLDAS_CELLS = degree_lattice(0.125, 0.125).window(range(920, 1144), range(440, 904))
_WEATHER = {
    **dict.fromkeys(("imerg", "imerg-late", "imerg-early"), _HALF_HOURLY),
    **dict.fromkeys(("imerg-daily", "imerg-daily-late", "imerg-daily-early"), _DAILY),
    "nldas": Layout(_NLDAS_CELLS, _weather("", "tyx", "Rainf", "Tair"), 3),
    "merra2": Layout(
        degree_lattice(0.5, 0.625, 0.5, 0.5), _weather("", "tyx", "T2M"), 60, times=24
    ),
}
SMAP_GRIDS = {"smap": EASE["9km"], "smap-36km": EASE["36km"]}
CAN_BE_CUT = (*SMAP_GRIDS, *_WEATHER)


@dataclass(frozen=True)
class Subset:
    """One request's part of any granule of a product."""

    layout: Layout
    window: Grid
    mark: str = ""  # tells it from a subset of the same cells with fewer arrays

    @property
    def label(self) -> str:
        """For a file's name, so that a subset for another place is not taken for this one."""
        rows, cols = self.window.within(self.layout.extent)
        return f"r{rows.start}-{rows.stop - 1}.c{cols.start}-{cols.stop - 1}{self.mark}"

    @property
    def likely_bytes(self) -> int:
        return round(self.layout.overhead + self.layout.bytes_a_cell * self.window.size)

    @property
    def expression(self) -> str:
        """DAP4's constraint. A range includes its last index."""
        return ";".join(
            path + "".join(f"[{s.start}:{s.stop - 1}]" for s in self._slices(axes) if axes != "t")
            for path, axes in self.layout.arrays.items()
        )

    def file_name(self, granule: str) -> str:
        return f"{granule.rpartition('.')[0]}.{self.label}.nc4"

    def check(self, content: bytes) -> None:
        """Raise unless it opens, and has every array in the shape that was asked for."""
        try:
            with h5py.File(BytesIO(content)) as file:
                for path, axes in self.layout.arrays.items():
                    if path not in file or file[path][()].shape != self._shape(axes):
                        raise Failure(f"the answer lacks {path}, or has it in another shape")
        except (OSError, KeyError, ValueError, RuntimeError):
            raise TransientFailure("the answer is not a whole NetCDF-4 file") from None

    def cut(self, granule: Path | IO[bytes]) -> bytes:
        """The same subset, taken here from a whole granule."""
        content = BytesIO()
        try:
            with h5py.File(granule) as whole, h5py.File(content, "w") as part:
                _copy_attributes(whole, part)
                for path, axes in self.layout.arrays.items():
                    values = whole[path][self._slices(axes)]
                    own = part.create_dataset(path, data=values, compression="gzip", shuffle=True)
                    _copy_attributes(whole[path], own)
                name_dimensions(part, self.layout.arrays)
        except (KeyError, ValueError, TypeError):
            raise Failure("the granule lacks an array that is needed") from None
        except OSError:
            raise TransientFailure("the granule is not a whole HDF5 file") from None
        self.check(content.getvalue())
        return content.getvalue()

    def _slices(self, axes: str) -> tuple[slice, ...]:
        rows, cols = self.window.within(self.layout.extent)
        return tuple(
            {"t": slice(0, self.layout.times), "y": rows, "x": cols}[axis] for axis in axes
        )

    def _shape(self, axes: str) -> tuple[int, ...]:
        return tuple(each.stop - each.start for each in self._slices(axes))


def subsets_of(product: str, box: Box, cube_grid: Grid, retrieval_inputs: bool) -> list[Subset]:
    """What a cube of ``box`` needs: two subsets across the date line, and none beyond the data."""
    if product in SMAP_GRIDS:
        paths = subset_paths(retrieval_inputs)
        arrays = {f"/{path.lstrip('/')}": "yx" for path in paths}
        layout = Layout(SMAP_GRIDS[product], arrays, len(paths), 5_400 * len(paths))
        window, mark = cells_touched(layout.extent, box), ".inputs" * retrieval_inputs
    else:
        layout, cells, mark = _WEATHER[product], cells_touched(cube_grid, box), ""
        window = cells_under(layout.extent, cells) if cells.size else cells
    parts = window.parts_in(layout.extent) if window.size else []
    return [Subset(layout, part, mark) for part, _ in parts]


def name_dimensions(file: h5py.File, arrays: Mapping[str, str]) -> None:
    """Make the coordinates the dimensions of the other arrays, as NetCDF-4 has them."""
    coordinates = {axes: file[path] for path, axes in arrays.items() if len(axes) == 1}
    for coordinate in coordinates.values():
        coordinate.make_scale(coordinate.name.rpartition("/")[2])
    for path, axes in arrays.items():
        for index, axis in enumerate(axes):
            if len(axes) > 1 and axis in coordinates:
                file[path].dims[index].attach_scale(coordinates[axis])


def _copy_attributes(source: h5py.HLObject, target: h5py.HLObject) -> None:
    for name in source.attrs:
        if name not in _SCALE_ATTRIBUTES and not name.startswith(("_Netcdf4", "_NCProperties")):
            target.attrs[name] = source.attrs[name]
