"""``profile``: the smoother and the soil model, mapped over a cube and joined."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.variables import LAYERS, VARIABLES, coded, described
from smgrid.core.words import counted
from smgrid.cube.blocks import by_pixel, columns, map_kernel, rows, shaped
from smgrid.cube.schema import (
    RAIN_IN_FILL,
    check_cube,
    pixel_dims,
    product_of,
    recorded,
    source_of,
    step_days,
)
from smgrid.grids.geometry import Geometry
from smgrid.ingestion.inputs import takes_cube
from smgrid.methods.gapfill import product as gapfilled
from smgrid.methods.gapfill import smoother
from smgrid.methods.gapfill.inputs import Options, check_earlier, check_inputs, inputs_of
from smgrid.methods.profile import model
from smgrid.readers.formats.table_sites import depths_of
from smgrid.readers.products import ANY_TABLE
from smgrid_kernels.profile_join import MODEL_ALONE

METHOD = "profile"  # in the record of a gap-filled product, which a profile is too
_PARAMETERS = [f"profile_{name}" for name in model.PARAMETERS]
_DEEPEST = 0.08  # m; a sensor whose middle is lower does not stand for the surface


class Status(IntEnum):
    """The codes that gap filling has too mean the same here."""

    FITTED = gapfilled.Status.FITTED
    NO_DATA = gapfilled.Status.NO_DATA
    NO_RAIN_DATA = gapfilled.Status.NO_RAIN_DATA
    MODEL_ALONE = 8


FLAGS = {
    "model_alone" if bit == MODEL_ALONE else name: bit for name, bit in gapfilled.FLAGS.items()
}

_ATTRIBUTES: dict[str, dict[str, Any]] = {
    **gapfilled.ATTRIBUTES,
    **smoother.ATTRIBUTES,
    **{
        name: VARIABLES[name] | {"ancillary_variables": "flag", RAIN_IN_FILL: METHOD}
        for name in LAYERS
    },
    "flag": gapfilled.ATTRIBUTES["flag"] | {"flag_meanings": " ".join(FLAGS)},
    "status": coded(Status, "what the pixel's values come from, or why it has none"),
    **described({"retrieval_weight": ("1", "weight of the retrievals against the soil model")}),
    **described(dict.fromkeys(_PARAMETERS, ("1", "first state or match of the soil model"))),
}
_OUTPUTS = {
    **dict.fromkeys(LAYERS, (np.float32, "time")),
    "flag": (np.uint8, "time"),
    "status": (np.uint8,),
    "retrieval_weight": (np.float32,),
    "table": (np.float32, "profile_parameter"),
}


@takes_cube
def profile(cube: xr.Dataset) -> xr.Dataset:
    """Estimate soil moisture to 5, 30 and 100 cm, from a soil model joined with the retrievals.

    Lazy on Dask input and eager on NumPy input, with the same numbers. ``append`` extends the
    product. See docs/profile.md.

    Parameters
    ----------
    cube
        A Dataset, a path or a table, with ``precipitation`` (mm over the step that ends at each
        time stamp) and ``soil_moisture`` (m3 m-3) from a satellite or a probe at about 5 cm. The
        step is a day or less. ``air_temperature`` (K), ``porosity`` (m3 m-3) and the latitude are
        used if present.

    Returns
    -------
    xarray.Dataset
        ``soil_moisture`` (0 to 5 cm), ``soil_moisture_30cm`` and ``soil_moisture_100cm``, which
        are means from the surface down in m3 m-3, and ``flag`` for each slot. Each pixel has a
        ``status``, a ``retrieval_weight`` from 0 (the model alone) to 1 (a probe), and its
        parameters.

    Raises
    ------
    SmgridError
        For an unsuitable input; and, once they are computed, for values that cannot be in their
        units.

    Warns
    -----
    UserWarning
        If nothing tells the season. Also, if the result is in memory, where no pixel has usable
        retrievals or the sea cannot be told from land.

    Examples
    --------
    >>> product = smgrid.profile(smgrid.sample().isel(y=[0], x=[0]))
    >>> int(product["soil_moisture_100cm"].count()) == product.sizes["time"]
    True
    """
    product = run(surface_of(cube))
    if not product["status"].chunks and (warning := gapfilled.fill_warning(product)):
        warn(warning)
    return product


def run(cube: xr.Dataset, earlier: xr.Dataset | None = None) -> xr.Dataset:
    """The work of ``profile`` on what ``surface_of`` gives, perhaps with ``earlier`` parameters."""
    version = model.VERSION if earlier is None else _version_of(earlier)
    stored = []
    if earlier is not None:
        check_earlier(earlier, cube["soil_moisture"], _PARAMETERS)
        same_start = earlier["time"].values[0] == cube["time"].values[0]
        # The parameters are read now, because their store may be about to be replaced.
        earlier = earlier.drop_dims("time").compute()
        # The stored first state, with its snow, is for that date alone.
        stale = (np.arange(len(model.PARAMETERS)) < model.MEAN) & ~same_start
        table = earlier[_PARAMETERS].to_dataarray("profile_parameter")
        stored = [table.where(~xr.DataArray(stale, dims="profile_parameter"))]
    latitude = _latitude_of(cube)
    if "air_temperature" not in cube and latitude.isnull().any():
        warn(
            f"{source_of(cube)} has no air temperature, and lacks a latitude, so evaporation is "
            "the same all year. Give lat and lon, or the temperature, for a better root zone."
        )
    surface = smoother.smooth(cube, earlier, Options())
    series = surface["soil_moisture_smoothed"], surface["flag"], smoother.probes_in(surface)
    results = map_kernel(
        _profile_block,
        by_pixel(*inputs_of(cube), latitude, *series, *stored),
        _OUTPUTS,
        core=("time", "profile_parameter"),
        sizes={"profile_parameter": len(model.PARAMETERS)},
        days=model.days_of_year(cube["time"].values[0], cube.sizes["time"], step_days(cube)),
        step_days=step_days(cube),
        knows_land="porosity" in cube,
        constants=model.CONSTANTS[version],
    )
    dims = cube["soil_moisture"].dims
    results = {name: a.transpose(*dims) if "time" in a.dims else a for name, a in results.items()}
    results |= columns(results.pop("table"), _PARAMETERS)
    kept = (*smoother.PARAMETERS, *smoother.PROBE_PARAMETERS)
    results |= {name: surface[name] for name in kept if name in surface}
    filled = {"method": METHOD, "cube": source_of(cube), "fitted": not stored, "uses_rain": True}
    filled["long_gap_days"] = Options().long_gap_days
    own = {"model": version, "knows_land": "porosity" in cube}
    return product_of(cube, results, _ATTRIBUTES, gapfill=filled, profile=own)


def surface_of(cube: xr.Dataset) -> xr.Dataset:
    """The cube without its deeper sensors. Raises unless the model can run on it."""
    check_cube(cube)
    source = source_of(cube)
    if "precipitation" not in cube and not recorded(cube, "gapfill"):
        raise SmgridError(
            f"{source} has no precipitation, which drives the soil model. Give rain with the soil "
            f"moisture, or name its column with {option('variable', {'precipitation': 'NAME'})}."
        )
    check_inputs(cube, METHOD, uses_rain=True)
    if "depth" in cube["soil_moisture"].dims:
        raise SmgridError(
            f"{source} has soil moisture by depth, and profile takes that of the surface alone. "
            "Select the sensor nearest to 5 cm."
        )
    if step_days(cube) > 1:
        raise SmgridError(
            f"{source} has a step of {step_days(cube):g} days, and the soil model needs the rain "
            "of each day. Give a step of a day or less."
        )
    if not (deep := _depth_of(cube) > _DEEPEST).any():
        return cube
    if deep.all() or deep.ndim > 1:
        raise SmgridError(
            f"{source} has soil moisture from below {100 * _DEEPEST:g} cm, and profile needs "
            "that of the surface. Give a sensor at about 5 cm."
        )
    warn(
        f"{source}: profile starts from the surface, so it leaves out "
        f"{counted(int(deep.sum()), 'sensor')} below {100 * _DEEPEST:g} cm."
    )
    return cube.isel({deep.dims[0]: ~deep.values})


def _depth_of(cube: xr.Dataset) -> xr.DataArray:
    """The middle of each sensor in m, or NaN. A table's only probe has its depth in its name."""
    if ends := [cube[name] for name in ("depth_from", "depth_to") if name in cube.variables]:
        return xr.concat(ends, "end").mean("end").compute()
    inputs = (recorded(cube, "ingest") or {}).get("inputs", {}).values()
    names = (each.get("variables", {}).get("soil_moisture", "") for each in inputs)
    depths = [np.mean(found) for name in names if (found := depths_of(name, ANY_TABLE))]
    return xr.DataArray(min(depths, default=np.nan))


def _version_of(product: xr.Dataset) -> int:
    version = (recorded(product, "profile") or {}).get("model")
    if version not in model.CONSTANTS:
        raise SmgridError(
            f"{source_of(product)} was made with profile model {version}, which this smgrid does "
            "not have. Upgrade smgrid, or make the product again."
        )
    return version


def _latitude_of(cube: xr.Dataset) -> xr.DataArray:
    dims = pixel_dims(cube)
    if not dims:
        return xr.DataArray(np.float32(cube.get("lat", np.nan)))
    return xr.DataArray(Geometry.of(cube, dims).lat.astype(np.float32), dims=dims)


def _profile_block(
    moisture: np.ndarray,
    rain: np.ndarray,
    porosity: np.ndarray,
    temperature: np.ndarray,
    latitude: np.ndarray,
    smoothed: np.ndarray,
    flags: np.ndarray,
    is_probe: np.ndarray,
    *earlier: np.ndarray,
    days: np.ndarray,
    step_days: float,
    knows_land: bool,
    constants: model.Constants,
) -> tuple[np.ndarray, ...]:
    """The smoother has checked the ranges of these inputs."""
    pixels, steps = moisture.shape[:-1], moisture.shape[-1]
    moisture, rain, smoothed = (rows(each, pixels, steps) for each in (moisture, rain, smoothed))
    porosity, latitude = (rows(each[..., None], pixels, 1)[:, 0] for each in (porosity, latitude))
    temperature = rows(temperature, pixels, temperature.shape[-1])
    flags = flags.reshape(-1, steps)

    status = np.where(np.isnan(smoothed[:, 0]), Status.MODEL_ALONE, Status.FITTED).astype(np.uint8)
    no_rain, unseen = np.isnan(rain).all(axis=1), np.isnan(moisture).all(axis=1)
    status[no_rain] = Status.NO_RAIN_DATA
    # Rain falls on the sea too. Only a retrieval or a porosity shows that there is soil.
    status[unseen & (no_rain | (knows_land & ~(porosity > 0)))] = Status.NO_DATA
    wanted = (status == Status.FITTED) | (status == Status.MODEL_ALONE)

    series = moisture, smoothed, rain, temperature
    given = model.Pixels(*series, latitude.copy(), porosity, is_probe.ravel(), flags)
    stored = rows(earlier[0], pixels, len(model.PARAMETERS)) if earlier else None
    layers, flags, table = model.estimate(given, wanted, stored, days, step_days, constants)
    weight = np.where(wanted, table[:, model.WEIGHT], np.float32(np.nan))
    return shaped(pixels, *layers, flags, status, weight, table)
