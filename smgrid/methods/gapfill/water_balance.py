"""The water balance of Zhang et al. (2023) in its five variants, mapped over a cube."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.blocks import by_pixel, columns, map_kernel, rows, shaped
from smgrid.cube.schema import source_of, step_days
from smgrid.methods.gapfill.inputs import (
    Options,
    check_earlier,
    checked_rows,
    flag_frozen,
    inputs_of,
    whole_steps,
)
from smgrid.methods.gapfill.product import Status
from smgrid_kernels.dry_downs import LIMB_END, mark_dry_downs
from smgrid_kernels.loss_curves import lowess_curves, quantile_curves
from smgrid_kernels.search import search
from smgrid_kernels.water_balance import RESET_ALL, RESET_DRY_DOWNS, RESET_FIRST, run


class Flow(NamedTuple):
    """One of the paper's five variants."""

    lowess: bool  # if not, the loss function is a quantile line
    resets: int  # which retrievals the run is set back to


FLOWS = {
    "plo": Flow(True, RESET_FIRST),
    "pld": Flow(True, RESET_DRY_DOWNS),
    "pqo": Flow(False, RESET_FIRST),
    "pqd": Flow(False, RESET_DRY_DOWNS),
    "pqf": Flow(False, RESET_ALL),
}

BETAS = np.arange(1, 20) / 20
LOWESS_KNOTS = 65
# The columns of a parameter table. The kernels take the first five.
PARAMETERS = ("delta_z", "alpha", "p1", "p2", "phi", "beta")
_DELTA_Z, _ALPHA, _P1, _P2, _PHI, _BETA = range(len(PARAMETERS))
_OUTPUTS = {
    "soil_moisture": (np.float32, "time"),
    "flag": (np.uint8, "time"),
    "loss": (np.float32, "time"),
    "status": (np.uint8,),
    "limbs": (np.int32,),
    "rmse": (np.float32,),
    "table": (np.float32, "parameter"),
    "loss_curve": (np.float32, "knot"),
}


def balance(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options, *, flow: Flow
) -> dict[str, xr.DataArray]:
    earlier = [] if parameters is None else _earlier_fit(parameters, cube["soil_moisture"], flow)
    results = map_kernel(
        _fill_block,
        by_pixel(*inputs_of(cube), *earlier),
        _OUTPUTS,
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


def _fill_block(
    moisture: np.ndarray,
    rain: np.ndarray,
    porosity: np.ndarray,
    temperature: np.ndarray,
    *earlier: np.ndarray,
    flow: Flow,
    step_days: float,
    options: Options,
    source: str,
) -> tuple[np.ndarray, ...]:
    """``earlier`` is the status, table and curves of an earlier fit, or empty to fit here."""
    pixels = moisture.shape[:-1]
    moisture, rain, porosity, lowest, highest, most_rain = checked_rows(
        moisture, rain, porosity, temperature, source
    )

    marks = np.zeros(moisture.shape, np.uint8)
    max_gap = whole_steps(options.max_gap_days, step_days)
    mark_dry_downs(moisture, rain, max_gap, options.max_rain, options.min_run, marks)
    # Retrievals at the floor are float32, and must compare equal to it.
    floor = float(np.float32(options.floor))

    phi = np.fmax(porosity, highest)
    if earlier:
        status = rows(earlier[0][..., None], pixels, 1)[:, 0].astype(np.uint8)
        status[status == Status.NO_DATA] = Status.NO_PARAMETERS
        table = rows(earlier[1], pixels, len(PARAMETERS)).copy()
        table[:, _PHI] = np.maximum(table[:, _PHI], np.fmax(phi, 0))
        # An alpha from shorter steps would drain more than the excess, and dry the soil out.
        table[:, _ALPHA] = np.minimum(table[:, _ALPHA], 1 / step_days)
        curves = rows(earlier[2], pixels, earlier[2].shape[-1])
        status[np.isfinite(table[:, _DELTA_Z])] = Status.FITTED
    else:
        table, curves = _fit(moisture, rain, marks, phi, flow, step_days, floor, options)
        status = np.where(np.isnan(table[:, _DELTA_Z]), Status.TOO_FEW_DRY_DOWNS, Status.FITTED)
        several = np.count_nonzero(~np.isnan(moisture[lowest == highest]), axis=1) > 1
        status[np.flatnonzero(lowest == highest)[several]] = Status.CONSTANT
    status[np.isnan(most_rain)] = Status.NO_RAIN_DATA
    status[np.isnan(highest)] = Status.NO_DATA

    # The run takes the parameters as they are stored, so that they reproduce the product.
    usable = np.where((status == Status.FITTED)[:, None], table[:, :_BETA], np.nan).astype(float)
    filled, losses = np.empty_like(moisture), np.empty_like(moisture)
    flags, rmse = np.empty_like(marks), np.empty(len(moisture), np.float32)
    long_gap = whole_steps(options.long_gap_days, step_days)
    settings = (flow.resets, step_days, floor, long_gap)
    run(moisture, rain, marks, usable, curves.astype(float), *settings, filled, flags, losses, rmse)
    flag_frozen(flags, temperature, pixels)

    limbs = np.array([np.count_nonzero(row) for row in marks == LIMB_END], np.int32)
    return shaped(
        pixels, filled, flags, losses, status.astype(np.uint8), limbs, rmse, table, curves
    )


def _fit(
    moisture: np.ndarray,
    rain: np.ndarray,
    marks: np.ndarray,
    phi: np.ndarray,
    flow: Flow,
    step_days: float,
    floor: float,
    options: Options,
) -> tuple[np.ndarray, np.ndarray]:
    """The parameter table and the chosen loss curves; NaN where there are too few limbs."""
    count = len(moisture)
    ends = np.full((count, 2), np.nan)
    limbs = (moisture, marks, step_days, options.min_limbs)
    if flow.lowess:
        curves = np.full((count, 1, LOWESS_KNOTS), np.nan)
        lowess_curves(*limbs, options.lowess_span, options.lowess_passes, ends, curves)
    else:
        curves = np.full((count, BETAS.size, 2), np.nan)
        quantile_curves(*limbs, BETAS, ends, curves)

    table = np.full((count, _BETA), np.nan)
    table[:, [_P1, _P2]], table[:, _PHI] = ends, phi
    choice = np.zeros(count, np.int64)
    bend = np.empty(LOWESS_KNOTS + 1, np.float32) if flow.lowess else None
    depths = (options.min_delta_z, options.max_delta_z)
    reset = flow.resets != RESET_FIRST
    search(moisture, rain, marks, curves, bend, reset, step_days, floor, depths, table, choice)

    table = np.column_stack([table, np.full(count, np.nan) if flow.lowess else BETAS[choice]])
    table[np.isnan(ends[:, 0])] = np.nan
    return table.astype(np.float32), curves[np.arange(count), choice].astype(np.float32)
