"""How a gap fill went, as labelled lines of text."""

import xarray as xr

_MEDIANS = {"rmse": "median RMSE {:.4f} m3 m-3", "delta_z": "median depth {:.0f} mm"}


def fit_summary(product: xr.Dataset, fill: dict) -> list[tuple[str, str]]:
    shown = [name for name in _MEDIANS if name in product]
    maps = product[["status", *shown]].compute()
    status = maps["status"]
    meanings = dict(zip(status.flag_meanings.split(), status.flag_values, strict=True))
    counts = {meaning: int((status == value).sum()) for meaning, value in meanings.items()}
    fitted = counts.pop("fitted")
    lines = [
        ("Method", fill["method"] + ("" if fill["fitted"] else ", with earlier parameters")),
        ("Pixels", f"{fitted:,} of {status.size:,} {'fitted' if shown else 'filled'}"),
    ]
    reasons = {
        "no_data": "no retrievals",
        "too_few_dry_downs": f"too few dry-downs (under {fill['min_limbs']} limbs)",
        "constant": "constant soil moisture",
        "no_rain_data": "rain is unknown throughout",
        "no_parameters": "no earlier parameters",
        "too_few_retrievals": "too few retrievals",
    }
    lines += [("", f"{n:,} left out: {reasons[why]}") for why, n in counts.items() if n]
    if fitted and shown:
        medians = maps.where(status == meanings["fitted"]).median()
        lines.append(("Fit", ", ".join(_MEDIANS[n].format(medians[n].item()) for n in shown)))
    return lines
