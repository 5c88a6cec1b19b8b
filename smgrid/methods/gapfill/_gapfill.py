"""``gapfill``: map the water balance over a cube, and label what comes back."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from smgrid._errors import SmgridError
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import check_cube, product_of, recorded, source_of, step_days
from smgrid.methods.gapfill._attributes import ATTRIBUTES
from smgrid.methods.gapfill._block import LOWESS_KNOTS, PARAMETERS, fill_block
from smgrid.methods.gapfill._options import FLOWS, Flow, Options


def gapfill(
    cube: xr.Dataset,
    method: str = "pqf",
    parameters: xr.Dataset | None = None,
    **options: float,
) -> xr.Dataset:
    """Fill the gaps between retrievals with the water balance of Zhang et al. (2023).

    Lazy on Dask input and eager on NumPy input, with the same numbers. Values that cannot be
    in their units raise ``SmgridError`` when they are computed.

    Parameters
    ----------
    cube
        ``soil_moisture`` (m3 m-3) and ``precipitation`` (mm a step) on an even ``time``;
        ``porosity`` and ``air_temperature`` are used if present.
    method
        ``pqf`` keeps every retrieval. ``pqd`` and ``pld`` keep those in dry-downs, and ``pqo``
        and ``plo`` only the first. The loss function is a quantile line (q) or LOWESS (l).
    parameters
        An earlier product for the same pixels, whose parameters replace the fit.
    **options
        Thresholds, such as ``min_limbs=10``; docs/gap-filling.md lists them.

    Returns
    -------
    ``soil_moisture``, ``flag`` and ``loss`` for each value; ``status``, ``rmse`` and the
    parameters for each pixel. A pixel that cannot be fitted keeps its retrievals.
    """
    if method not in FLOWS:
        raise SmgridError(f"There is no method {method!r}; choose from {', '.join(FLOWS)}.")
    flow, settings = FLOWS[method], Options.parse(options)
    check_cube(cube)
    moisture, rain, porosity, temperature = _inputs(cube)
    earlier = [] if parameters is None else _earlier_fit(parameters, moisture, flow)
    inputs = by_pixel(moisture, rain, porosity, temperature, *earlier)

    time, fit = ["time"], [[], ["parameter"], ["knot"]]
    temperature_axis = time if "time" in temperature.dims else ["absent"]
    sizes = {"parameter": len(PARAMETERS), "knot": LOWESS_KNOTS if flow.lowess else 2}
    source = source_of(cube)
    filled, flag, loss, status, rmse, table, curve = xr.apply_ufunc(
        fill_block,
        *inputs,
        kwargs={"flow": flow, "step_days": step_days(cube), "options": settings, "source": source},
        input_core_dims=[time, time, [], temperature_axis, *fit[: len(earlier)]],
        output_core_dims=[time, time, time, [], *fit],
        dask="parallelized",
        output_dtypes=[np.float32, np.uint8, np.float32, np.uint8, *[np.float32] * 3],
        dask_gufunc_kwargs={"output_sizes": sizes},
    )

    series = {"soil_moisture": filled, "flag": flag, "loss": loss}
    results = {name: values.transpose(*moisture.dims) for name, values in series.items()}
    results["status"] = status
    results |= {name: table.isel(parameter=i) for i, name in enumerate(PARAMETERS)}
    results |= {"loss_p1": curve.isel(knot=0), "loss_p2": curve.isel(knot=-1), "rmse": rmse}
    if flow.lowess:
        results["loss_curve"] = curve
    record = {"method": method, "cube": source, "fitted": parameters is None, **asdict(settings)}
    return product_of(cube, results, ATTRIBUTES, gapfill=record)


def _inputs(cube: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """Soil moisture, rain, porosity and temperature, with NaN for an absent optional one."""
    source = source_of(cube)
    for name, granules in (("soil_moisture", "SMAP"), ("precipitation", "IMERG")):
        if name not in cube:
            raise SmgridError(
                f"{source} has no {name}, and the water balance needs both soil moisture and rain."
                f" Ingest {granules} granules along with the others."
            )
    if recorded(cube, "gapfill"):
        raise SmgridError(f"{source} is already gap-filled. Give the cube that it was made from.")
    dims = set(cube["soil_moisture"].dims)
    for name in ("soil_moisture", "precipitation", "porosity", "air_temperature"):
        static = name == "porosity"
        if name in cube and (("time" in cube[name].dims) == static or set(cube[name].dims) - dims):
            wanted = "but not time" if static else "time among them"
            raise SmgridError(
                f"{source}: {name} has dimensions {cube[name].dims}; it needs those of "
                f"soil_moisture, {wanted}."
            )
    absent = np.float32(np.nan)
    return (
        cube["soil_moisture"],
        cube["precipitation"],
        cube.get("porosity", xr.DataArray(absent)),
        cube.get("air_temperature", xr.DataArray([absent], dims="absent")),
    )


def _earlier_fit(product: xr.Dataset, moisture: xr.DataArray, flow: Flow) -> list[xr.DataArray]:
    """The status, parameter table and loss curves of ``product``, if they suit this run."""
    needed = (*PARAMETERS, "loss_p1", "loss_p2", "status")
    if not isinstance(product, xr.Dataset):
        raise SmgridError("parameters must be an earlier product; open_cube(path) gives one.")
    source = source_of(product)
    if missing := [name for name in needed if name not in product]:
        raise SmgridError(f"{source} is not a gap-filled product: it has no {missing[0]}.")
    if flow.lowess != ("loss_curve" in product):
        kind, methods = ("quantile", "pqo, pqd or pqf") if flow.lowess else ("LOWESS", "plo or pld")
        raise SmgridError(f"{source} holds {kind} loss functions, which suit only {methods}.")
    status, places = product["status"], moisture.isel(time=0, drop=True)
    if dict(status.sizes) != dict(places.sizes) or not all(
        places[name].variable.broadcast_equals(status[name].variable)
        for name in places.coords.keys() & status.coords.keys()
        if places[name].ndim
    ):
        raise SmgridError(f"{source} is for other pixels than the cube. Select the same in both.")
    table = product[list(PARAMETERS)].to_dataarray("parameter")
    ends = product[["loss_p1", "loss_p2"]].to_dataarray("knot")
    return [status, table, product["loss_curve"] if flow.lowess else ends]
