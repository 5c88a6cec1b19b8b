"""The flags, statuses and CF attributes of a gap-filled product."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import option
from smgrid.core.variables import VARIABLES, coded, described
from smgrid.cube.schema import recorded, step_days
from smgrid.methods.gapfill.probes import FEWEST_READINGS, are_probes
from smgrid_kernels import water_balance as bits


class Status(IntEnum):
    FITTED = 0
    NO_DATA = 1
    TOO_FEW_DRY_DOWNS = 2
    CONSTANT = 3
    NO_RAIN_DATA = 4
    NO_PARAMETERS = 5
    TOO_FEW_RETRIEVALS = 6
    NOT_CONVERGED = 7


FLAGS = {
    "observed": bits.OBSERVED,
    "dry_down": bits.DRY_DOWN,
    "filled": bits.FILLED,
    "saturated": bits.SATURATED,
    "rain_missing": bits.RAIN_MISSING,
    "long_gap": bits.LONG_GAP,
    "frozen": bits.FROZEN,
    "retrieval_replaced": bits.RETRIEVAL_REPLACED,
}

_MOST_SITES = 64  # that are looked at for a warning

_DESCRIPTIONS = {
    "loss": ("mm day-1", "water lost over the step that ends at the time stamp"),
    "limbs": ("1", "number of pairs of successive retrievals in dry-downs"),
    "delta_z": ("mm", "hydrologic depth"),
    "alpha": ("day-1", "slope of the loss function above p2"),
    "beta": ("1", "quantile of the loss line"),
    "p1": ("m3 m-3", "lowest dry-down retrieval"),
    "p2": ("m3 m-3", "highest dry-down retrieval"),
    "phi": ("m3 m-3", "larger of the porosity and the highest retrieval"),
    "loss_p1": ("m3 m-3 day-1", "loss function at p1"),
    "loss_p2": ("m3 m-3 day-1", "loss function at p2"),
    "loss_curve": ("m3 m-3 day-1", "loss function at evenly spaced knots from p1 to p2"),
    "rmse": ("m3 m-3", "root-mean-square difference of the fitted run from all retrievals"),
}

ATTRIBUTES: dict[str, dict[str, Any]] = {
    "soil_moisture": VARIABLES["soil_moisture"] | {"ancillary_variables": "flag"},
    "flag": {
        "long_name": "where each value comes from; 0 where there is none",
        "flag_masks": np.array(list(FLAGS.values()), np.uint8),
        "flag_meanings": " ".join(FLAGS),
    },
    "status": coded(Status, "whether the pixel is filled, or why not"),
    **described(_DESCRIPTIONS),
}


def unfitted_warning(product: xr.Dataset) -> str | None:
    """What to tell the user if no pixel was fitted. It reads the product's ``status``."""
    if (product["status"].values == Status.FITTED).any():
        return None
    needs = "Interpolation needs two or more retrievals in a pixel."
    if recorded(product, "gapfill")["uses_rain"]:
        needs = "The fit needs several months of retrievals with rain beside them."
    return f"No pixel could be fitted, so no gap is filled. {needs}"


def probe_warning(product: xr.Dataset) -> str | None:
    """What to tell the user if the water balance filled probes. It reads the first sites."""
    status = product["status"]
    if "loss" not in product or status.ndim > 1:  # a grid is not made of probes
        return None
    first = {dim: slice(_MOST_SITES) for dim in status.dims}
    sites = product[["soil_moisture", "flag"]].isel(first).transpose(..., "time").compute()
    given = (sites["flag"].values & (bits.OBSERVED | bits.RETRIEVAL_REPLACED)) > 0
    method = recorded(product, "gapfill")["method"]
    # Only pqf keeps every value. Of the others, the times alone are judged.
    values = sites["soil_moisture"].values if method == "pqf" else 0
    series = np.where(given, values, np.nan).astype(np.float32).reshape(-1, sites.sizes["time"])
    enough = np.count_nonzero(~np.isnan(series), axis=1) >= FEWEST_READINGS
    if not are_probes(np.ascontiguousarray(series[enough]), step_days(product)).any():
        return None
    return (
        f"This looks like the record of a probe. {method} is meant for satellite retrievals, and "
        "on probes it is often worse than a straight line. Use the smoother, which has a model "
        f"for them: {option('method', 'smoother')}."
    )


def profile_warning(product: xr.Dataset) -> str | None:
    """What to tell the user of pixels with the soil model alone. It reads their ``status``."""
    status = product["status"].values
    alone = np.count_nonzero(product["retrieval_weight"].values == 0)
    if not (status == Status.FITTED).any():
        if not alone:
            return "No pixel has both soil and known rain, so the product is empty."
        return (
            f"No pixel has {FEWEST_READINGS} usable retrievals, so the values are the soil "
            "model's alone. Their changes are of use, but their level is an average soil's."
        )
    if alone and status.ndim > 1 and not recorded(product, "profile")["knows_land"]:
        return (
            f"{alone:,} cell(s) have the soil model alone. The cube has no porosity to tell land "
            "from water, so some of them may be sea. Keep status 0 to leave them out."
        )
    return None


def fill_warning(product: xr.Dataset) -> str | None:
    """What ``gapfill`` and ``profile`` warn of, once the product is computed."""
    if recorded(product, "profile"):
        return profile_warning(product)
    return " ".join(filter(None, (unfitted_warning(product), probe_warning(product)))) or None
