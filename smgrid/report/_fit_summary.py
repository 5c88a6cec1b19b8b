"""How a gap fill went, as labelled lines of text."""

import xarray as xr


def fit_summary(product: xr.Dataset, fill: dict) -> list[tuple[str, str]]:
    maps = product[["status", "rmse", "delta_z"]].compute()
    status = maps["status"]
    meanings = dict(zip(status.flag_meanings.split(), status.flag_values, strict=True))
    counts = {meaning: int((status == value).sum()) for meaning, value in meanings.items()}
    fitted = counts.pop("fitted")
    lines = [
        ("Method", fill["method"] + ("" if fill["fitted"] else ", with earlier parameters")),
        ("Pixels", f"{fitted:,} of {status.size:,} fitted"),
    ]
    reasons = {
        "no_data": "no retrievals",
        "too_few_dry_downs": f"too few dry-downs (under {fill['min_limbs']} limbs)",
        "constant": "constant soil moisture",
        "no_rain_data": "rain is unknown throughout",
        "no_parameters": "no earlier parameters",
    }
    lines += [("", f"{n:,} left out: {reasons[why]}") for why, n in counts.items() if n]
    if fitted:
        medians = maps.where(status == meanings["fitted"]).median()
        rmse, depth = medians["rmse"].item(), medians["delta_z"].item()
        lines.append(("Fit", f"median RMSE {rmse:.4f} m3 m-3, median depth {depth:.0f} mm"))
    return lines
