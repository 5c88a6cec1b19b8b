"""Small ISMN and CF time-series files with values that the tests choose."""

import zipfile

import numpy as np
import pandas as pd
import xarray as xr


def stm(
    folder,
    values,
    code="sm",
    *,
    start="2020-01-01",
    step="1h",
    flags="G",
    station="Hill_Top",
    sensor="Probe-A",
    lat=40.0,
    ceop=False,
    end="\n",
):
    """One file. A value of None is a skipped line."""
    place = f"CSE NET {station} {lat:.5f} -100.00000 300.00 0.05 0.05"
    times = pd.date_range(start, periods=len(values), freq=step).strftime("%Y/%m/%d %H:%M")
    lines = [] if ceop else [f"{place} {sensor.replace('-', ' ')}"]
    for time, value, flag in zip(times, values, np.broadcast_to(flags, len(values)), strict=True):
        if value is not None:
            lines.append(f"{time} {f'{time} {place} ' if ceop else ''}{value} {flag} M")
    name = "".join(filter(str.isalnum, station))
    path = folder / name / f"CSE_NET_{name}_{code}_0.050800_0.050800_{sensor}_20200101_20210101.stm"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((end.join(lines) + end).encode())
    return path


def zipped(folder, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*.stm")):
            archive.write(file, file.relative_to(folder))
    return path


def cf(path, times, *, lat=(40.0,), layout="orthogonal", attrs=None, **variables):
    """Each variable is (values on (location, time), units or None)."""
    shape, times = (len(lat), len(times)), pd.DatetimeIndex(times).to_numpy()
    owner, when = np.indices(shape).reshape(2, -1)
    order = np.arange(owner.size)
    if layout == "indexed":
        order = np.random.default_rng(0).permutation(order)
    file = xr.Dataset(
        {
            "lat": ("locations", list(lat)),
            "lon": ("locations", [260.0] * len(lat)),
            "location_id": ("locations", 100 + np.arange(len(lat))),
        },
        attrs={"featureType": "timeSeries", **(attrs or {})},
    )
    ragged = layout in ("indexed", "contiguous")
    file["time"] = ("obs", times[when[order]]) if ragged else ("time", times)
    for name, (values, units) in variables.items():
        values, own = np.broadcast_to(values, shape), {"units": units} if units else {}
        dims = "obs" if ragged else ("locations", "time")
        file[name] = (dims, values.ravel()[order] if ragged else values, own)
    if layout == "indexed":
        file["owner"] = ("obs", owner[order], {"instance_dimension": "locations"})
    if layout == "contiguous":
        file["row_size"] = ("locations", [len(times)] * len(lat), {"sample_dimension": "obs"})
    path.parent.mkdir(parents=True, exist_ok=True)
    file.transpose(*(["time"] if layout == "time first" else []), ...).to_netcdf(path)
    return path
