"""The five flows of Zhang et al. (2023), mapped over a cube."""

import numpy as np
import xarray as xr

from smgrid._errors import SmgridError
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import source_of, step_days
from smgrid.methods.gapfill._block import LOWESS_KNOTS, PARAMETERS, fill_block
from smgrid.methods.gapfill._inputs import check_earlier, inputs_of, time_axis
from smgrid.methods.gapfill._options import Flow, Options


def balance(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options, *, flow: Flow
) -> dict[str, xr.DataArray]:
    moisture, rain, porosity, temperature = inputs_of(cube)
    earlier = [] if parameters is None else _earlier_fit(parameters, moisture, flow)
    inputs = by_pixel(moisture, rain, porosity, temperature, *earlier)

    time, fit = ["time"], [[], ["parameter"], ["knot"]]
    sizes = {"parameter": len(PARAMETERS), "knot": LOWESS_KNOTS if flow.lowess else 2}
    source = source_of(cube)
    filled, flag, loss, status, limbs, rmse, table, curve = xr.apply_ufunc(
        fill_block,
        *inputs,
        kwargs={"flow": flow, "step_days": step_days(cube), "options": settings, "source": source},
        input_core_dims=[time, time, [], time_axis(temperature), *fit[: len(earlier)]],
        output_core_dims=[time, time, time, [], [], *fit],
        dask="parallelized",
        output_dtypes=[np.float32, np.uint8, np.float32, np.uint8, np.int32, *[np.float32] * 3],
        dask_gufunc_kwargs={"output_sizes": sizes},
    )

    results = {
        "soil_moisture": filled,
        "flag": flag,
        "loss": loss,
        "status": status,
        "limbs": limbs,
    }
    results |= {name: table.isel(parameter=i) for i, name in enumerate(PARAMETERS)}
    results |= {"loss_p1": curve.isel(knot=0), "loss_p2": curve.isel(knot=-1), "rmse": rmse}
    if flow.lowess:
        results["loss_curve"] = curve
    return results


def _earlier_fit(product: xr.Dataset, moisture: xr.DataArray, flow: Flow) -> list[xr.DataArray]:
    """The status, parameter table and loss curves of ``product``, if they suit this run."""
    check_earlier(product, moisture, (*PARAMETERS, "loss_p1", "loss_p2"))
    if flow.lowess != ("loss_curve" in product):
        kind, methods = ("quantile", "pqo, pqd or pqf") if flow.lowess else ("LOWESS", "plo or pld")
        raise SmgridError(
            f"{source_of(product)} holds {kind} loss functions, which suit only {methods}."
        )
    table = product[list(PARAMETERS)].to_dataarray("parameter")
    ends = product[["loss_p1", "loss_p2"]].to_dataarray("knot")
    return [product["status"], table, product["loss_curve"] if flow.lowess else ends]
