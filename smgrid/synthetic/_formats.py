"""Write granules with the names, groups, shapes, fills and epochs of NASA's own.

Arrays have their global shape, but only the chunks over a window are stored.
"""

from datetime import UTC, datetime
from functools import cache
from io import BytesIO
from pathlib import Path

import h5py
import numpy as np

from smgrid.grids._grid import LATTICES, TENTH_DEGREE, Grid

SIMULATED = "Simulated by smgrid. Not an observation."
_SMAP_EPOCH = datetime(2000, 1, 1, 12, tzinfo=UTC).timestamp()
_IMERG = {
    "V06B": ("precipitationCal", datetime(1970, 1, 1, tzinfo=UTC)),
    "V07B": ("precipitation", datetime(1980, 1, 6, tzinfo=UTC)),
}
_IMERG_FILL = np.float32(-9999.9)
_GZIP = {"compression": "gzip", "compression_opts": 2}


def write_smap_l3(
    folder: Path,
    midnight: int,
    window: Grid,
    passes: dict[str, dict[str, np.ndarray]],
    release: str = "R19240_001",
) -> Path:
    """``passes`` gives fields for "AM" and "PM" by SMAP's names, with times in seconds since 1970.

    A cell whose ``tb_time_seconds`` is NaN is off the swath.
    """
    lattice = LATTICES[window.name]
    product = "SMAP_L3_SM_P_E" if lattice.dx < 10_000 else "SMAP_L3_SM_P"
    path = folder / f"{product}_{datetime.fromtimestamp(midnight, UTC):%Y%m%d}_{release}.h5"
    with h5py.File(path, "w") as file:
        file.attrs["comment"] = SIMULATED
        for overpass, fields in passes.items():
            group = file.create_group(f"Soil_Moisture_Retrieval_Data_{overpass}")
            end = "_pm" if overpass == "PM" else ""
            unseen = np.isnan(fields["tb_time_seconds"])
            for name, values in fields.items():
                dtype, fill, off_swath = "f4", -9999.0, -9999.0
                if name.endswith("_flag"):
                    dtype, fill, off_swath = "u2", 65534, 7 if "qual" in name else 65534
                elif name == "tb_time_seconds":
                    dtype, values = "f8", values - _SMAP_EPOCH
                dataset = group.create_dataset(
                    name + end, lattice.shape, dtype, chunks=(58, 241), fillvalue=off_swath, **_GZIP
                )
                dataset.attrs["_FillValue"] = np.array(fill, dtype)
                if not unseen.all():
                    stored = np.where(unseen | np.isnan(values), off_swath, values)
                    dataset[window.within(lattice)] = stored.astype(dtype)
            group["soil_moisture" + end].attrs["units"] = np.bytes_("cm**3/cm**3")
    return path


def write_imerg(
    folder: Path,
    start: int,
    window: Grid,
    rate: np.ndarray,
    version: str = "V07B",
    chunks: tuple[int, int] = (100, 100),
) -> Path:
    """The half hour from ``start``. ``rate`` is (lat, lon) in mm an hour, with NaN for missing."""
    name, epoch = _IMERG[version]
    begin, last = (datetime.fromtimestamp(start + lag, UTC) for lag in (0, 1799))
    period = f"{begin:%Y%m%d-S%H%M%S}-E{last:%H%M%S}.{begin.hour * 60 + begin.minute:04}"
    path = folder / f"3B-HHR.MS.MRG.3IMERG.{period}.{version}.HDF5"
    path.write_bytes(_empty_imerg(version, chunks))
    with h5py.File(path, "r+") as file:
        file.attrs["FileHeader"] = np.bytes_(f"FileName={path.name};\nComment={SIMULATED};\n")
        file["Grid/time"][0] = start - int(epoch.timestamp())
        rows, cols = window.within(TENTH_DEGREE)
        file[f"Grid/{name}"][0, cols, rows] = np.where(np.isnan(rate), _IMERG_FILL, rate).T
    return path


@cache
def _empty_imerg(version: str, chunks: tuple[int, int]) -> bytes:
    name, epoch = _IMERG[version]
    image = BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        group = file.create_group("Grid")
        for axis, centres in (("lat", TENTH_DEGREE.lat), ("lon", TENTH_DEGREE.lon)):
            group.create_dataset(axis, data=centres.astype("f4"), shuffle=True, **_GZIP)
        time = group.create_dataset("time", data=[0], dtype="i4")
        time.attrs["units"] = np.bytes_(f"seconds since {epoch:%Y-%m-%d %H:%M:%S} UTC")
        time.attrs["calendar"] = np.bytes_("julian")
        rain = group.create_dataset(
            name, (1, 3600, 1800), "f4", chunks=(1, *chunks), fillvalue=_IMERG_FILL, **_GZIP
        )
        rain.attrs["units"], rain.attrs["_FillValue"] = np.bytes_("mm/hr"), _IMERG_FILL
        rain.attrs["DimensionNames"] = np.bytes_("time,lon,lat")
    return image.getvalue()
