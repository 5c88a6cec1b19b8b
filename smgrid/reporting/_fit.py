"""How a gap fill went, as labelled lines of text."""

import xarray as xr

_MEDIANS = {"rmse": "median RMSE {:.4f} m3 m-3", "delta_z": "median depth {:.0f} mm"}
_REASONS = {
    "no_data": "no retrievals",
    "too_few_dry_downs": "too few dry-downs (under {min_limbs} limbs)",
    "constant": "constant soil moisture",
    "no_rain_data": "rain is unknown throughout",
    "no_parameters": "no earlier parameters",
    "not_converged": "the solver did not converge",
}


def fit_summary(product: xr.Dataset, fill: dict) -> list[tuple[str, str]]:
    shown = [name for name in _MEDIANS if name in product]
    maps = product[["status", *shown]].compute()
    fitted = _by_meaning(maps["status"])["fitted"]
    lines = [
        ("Method", fill["method"] + ("" if fill["fitted"] else ", with earlier parameters")),
        ("Pixels", f"{int(fitted.sum()):,} of {fitted.size:,} {'fitted' if shown else 'filled'}"),
        *(("", line) for line in left_out(maps["status"], fill)),
    ]
    if fitted.any() and shown:
        medians = maps.where(fitted).median()
        lines.append(("Fit", ", ".join(_MEDIANS[n].format(medians[n].item()) for n in shown)))
    return lines


def left_out(status: xr.DataArray, settings: dict) -> list[str]:
    """How many pixels are not filled, for each reason."""
    return [
        f"{int(pixels.sum()):,} left out: "
        + (_REASONS[why].format_map(settings) if why in _REASONS else why.replace("_", " "))
        for why, pixels in _by_meaning(status).items()
        if why != "fitted" and pixels.any()
    ]


def _by_meaning(status: xr.DataArray) -> dict[str, xr.DataArray]:
    meanings = zip(status.flag_meanings.split(), status.flag_values, strict=True)
    return {meaning: status == value for meaning, value in meanings}
