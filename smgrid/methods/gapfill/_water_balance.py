"""The five flows of Zhang et al. (2023), mapped over a cube."""

import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import source_of, step_days
from smgrid.methods.gapfill._block import LOWESS_KNOTS, OUTPUTS, PARAMETERS, fill_block
from smgrid.methods.gapfill._inputs import check_earlier, inputs_of
from smgrid.methods.gapfill._options import Flow, Options
from smgrid.parallel._mapping import columns, map_kernel


def balance(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options, *, flow: Flow
) -> dict[str, xr.DataArray]:
    earlier = [] if parameters is None else _earlier_fit(parameters, cube["soil_moisture"], flow)
    results = map_kernel(
        fill_block,
        by_pixel(*inputs_of(cube), *earlier),
        OUTPUTS,
        core=("time", "parameter", "knot"),
        sizes={"parameter": len(PARAMETERS), "knot": LOWESS_KNOTS if flow.lowess else 2},
        flow=flow,
        step_days=step_days(cube),
        options=settings,
        source=source_of(cube),
    )
    table, curve = results.pop("table"), results.pop("loss_curve")
    results |= columns(table, PARAMETERS) | {"loss_p1": curve[..., 0], "loss_p2": curve[..., -1]}
    return results | ({"loss_curve": curve} if flow.lowess else {})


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
