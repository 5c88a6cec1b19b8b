"""The experiments of Zhang et al. (2023), on a grid or on points.

    python recipes/zhang_2023.py CUBE OUTPUT [--stations ISMN.zip]

OUTPUT gets the pqd product, the four flows compared at representative pixels (the paper's
Figure 2) and pqd's seasonal maps (Figures 3 and 4); with stations, also Table 2 and the peak
scores (Figure 5).
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import smgrid
from _shared import computing, new_folder, parser_for, run

FLOWS = ["plo", "pld", "pqo", "pqd"]
AGAINST_STATIONS = ["plo", "pqd", "pqf", "dct", "linear"]
BLOCK, FEWEST_IN_BLOCK = (19, 23), 10
SEASONS = {
    "Whole record": list(range(1, 13)),
    "May to October": [5, 6, 7, 8, 9, 10],
    "November to April": [11, 12, 1, 2, 3, 4],
}
PLACE = ("lon", "lat")
FEWEST_PAIRS = 10  # for a seasonal score
LABELS = {
    "delta_z": "ΔZ (mm)",
    "alpha": "α (per day)",  # noqa: RUF001
    "ubrmse": "ubRMSE (m³ m⁻³)",
    "pearson": "R",
    "pod": "Probability of detection",
    "far": "False alarm ratio",
    "csi": "Critical success index",
}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("cube", help="a Zarr or NetCDF cube with soil moisture and rain")
    parser.add_argument("output", help="a folder for the results")
    parser.add_argument("--stations", help="ISMN data, as a zip or a folder")
    parser.add_argument("--rain", help="a cube of other rain, such as NLDAS, to define events")
    parser.add_argument("--model", help="a cube of ERA5-Land, to choose among a pixel's stations")
    parser.add_argument("--min-limbs", type=int, default=50, help="of a representative pixel")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args()
    output = new_folder(args.output, overwrite=args.overwrite)
    if Path(args.cube).resolve().is_relative_to((output / "pqd.zarr").resolve()):
        sys.exit(f"Error: {args.cube} would be replaced. Choose another folder.")

    cube = smgrid.open_cube(args.cube)
    stations = smgrid.read(args.stations) if args.stations else None
    rain, model = (smgrid.open_cube(path) if path else None for path in (args.rain, args.model))
    with computing(args):
        smgrid.write(smgrid.gapfill(cube, "pqd"), output / "pqd.zarr", overwrite=True)
        pqd = smgrid.open_cube(output / "pqd.zarr")
        fitted = (pqd["status"] == 0).compute()
        if not fitted.any():
            sys.exit(f"Error: no pixel of {args.cube} could be fitted. Give a longer record.")
        pixels = representative(pqd["limbs"].compute().where(fitted), args.min_limbs, args.seed)
        if len(pixels):
            compare_flows(cube, pixels, output)
        else:
            print(f"Too few pixels have {args.min_limbs} limbs to compare flows; see --min-limbs.")
        seasonal_maps(cube, pqd, fitted, output)
        if stations is not None:
            products = {name: smgrid.gapfill(cube, name) for name in AGAINST_STATIONS}
            result = smgrid.validate(products, stations, cube=cube, rain=rain, model=model)
            station_tables(result, output)
    print(f"\nThe tables and figures are in {output}")


def representative(limbs: xr.DataArray, fewest: int, seed: int) -> pd.DataFrame:
    """On a grid, one pixel from each block in which ten have enough limbs. Of points, all such."""
    pixels = pd.DataFrame(np.argwhere(limbs.values >= fewest), columns=limbs.dims)
    if limbs.ndim == 1:
        return pixels
    blocks = [pixels[dim] // side for dim, side in zip(limbs.dims, BLOCK, strict=True)]
    random = np.random.default_rng(seed)
    groups = [group.index for _, group in pixels.groupby(blocks) if len(group) >= FEWEST_IN_BLOCK]
    return pixels.loc[[random.choice(group) for group in groups]]


def compare_flows(cube: xr.Dataset, pixels: pd.DataFrame, output: Path) -> None:
    sample = cube.isel({dim: xr.Variable("pixel", pixels[dim].to_numpy()) for dim in pixels}).load()
    places = {f"{dim}_index": pixels[dim].to_numpy() for dim in pixels}
    places |= {name: sample[name].values for name in ("lat", "lon") if name in sample}
    names, tables = ["delta_z", "alpha", "ubrmse", "pearson"], []
    for flow in FLOWS:
        product = smgrid.gapfill(sample.chunk(), flow)  # lazy: the workers have compiled it
        product = product.assign(smgrid.metrics(product["soil_moisture"], sample["soil_moisture"]))
        maps = product[names].compute()
        tables.append(pd.DataFrame({"flow": flow, **places, **{n: maps[n] for n in names}}))
    table = pd.concat(tables)
    table.to_csv(output / "flows.csv", index=False)
    title = f"Four flows against the retrievals, at {len(pixels):,} representative pixel(s)"
    show(f"{title}: medians", table.groupby("flow", sort=False)[names].median())

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 4), names, strict=True):
        boxes(axes, {flow: own[name] for flow, own in table.groupby("flow", sort=False)}, name)
    figure.suptitle(title)
    figure.savefig(output / "flows.png", dpi=150)


def seasonal_maps(cube: xr.Dataset, pqd: xr.Dataset, fitted: xr.DataArray, output: Path) -> None:
    months, names = cube["time"].dt.month, ["ubrmse", "pearson"]
    by_season = [
        smgrid.metrics(
            pqd["soil_moisture"],
            cube["soil_moisture"].where(months.isin(season)),
            indicators=["n", *names],
        )
        for season in SEASONS.values()
    ]
    scores = xr.concat(by_season, pd.Index(SEASONS, name="season")).compute()
    scores = scores[names].where(fitted & (scores["n"] >= FEWEST_PAIRS))
    scores.to_netcdf(output / "seasons.nc")
    medians = scores.median(fitted.dims).reset_coords(drop=True).to_dataframe()
    medians.insert(0, "pixels", scores["ubrmse"].count(fitted.dims))
    show("pqd against the retrievals: medians", medians)
    if "lat" not in scores.coords or "lon" not in scores.coords:
        print("The cube has no lat and lon, so no map is drawn.")
        return

    figure = Figure(figsize=(13, 5.8), layout="compressed")
    rows = figure.subplots(2, 3, sharex=True, sharey=True)
    for row, name, colours in zip(rows, names, ("magma_r", "viridis"), strict=True):
        limits = {"vmin": 0, "vmax": 1 if name == "pearson" else scores[name].quantile(0.98).item()}
        for axes, season in zip(row, SEASONS, strict=True):
            values = scores[name].sel(season=season)
            lon, lat = (scores[n].broadcast_like(values).transpose(*values.dims) for n in PLACE)
            if values.ndim == 2:
                drawn = axes.pcolormesh(lon, lat, values, cmap=colours, **limits)
            else:
                axes.scatter(lon, lat, s=26, facecolor="white", edgecolor="0.6", linewidth=0.5)
                drawn = axes.scatter(lon, lat, s=22, c=values, cmap=colours, **limits)
            median = medians.loc[season, name]
            axes.set(facecolor="0.93", aspect=1 / np.cos(np.radians(lat.mean().item())))
            axes.set_title(
                f"{season}\n" + (f"median {median:.3f}" if np.isfinite(median) else "none")
            )
        row[0].set_ylabel("Latitude (°N)")
        extend = "min" if name == "pearson" else "max"
        figure.colorbar(drawn, ax=row, label=LABELS[name], extend=extend, shrink=0.85)
    figure.suptitle("pqd against the retrievals (blank: not fitted, or too few retrievals)")
    figure.supxlabel("Longitude (°E)", fontsize="medium")
    figure.savefig(output / "seasons.png", dpi=150, bbox_inches="tight")


def station_tables(result: xr.Dataset, output: Path) -> None:
    smgrid.export(result, output / "validation.nc", overwrite=True)
    count = result.sizes["location"]
    subsets = {"subset": ["overall", "non_synchronous", "synchronous"]}
    table = median_table(result[["ubrmse", "pearson"]].sel(subsets), "subset")
    table.to_csv(output / "table_2.csv")
    show(f"Table 2: medians over {count:,} station(s)", table)
    for reason, number in result["left_out_reason"].to_series().value_counts().items():
        print(f"{number:,} sensor(s) left out: {reason}")

    peaks = result[["pod", "far", "csi"]]
    table = median_table(peaks, "rain")
    table.to_csv(output / "peaks.csv")
    sources = ", ".join(np.unique(result["rain_source"]))
    show(f"Peaks after rain ({sources}): medians", table)
    for note in filter(None, np.unique(result["peak_note"])):
        print(f"Some peak scores are missing: {note}")

    figure = Figure(figsize=(11, 6), layout="constrained")
    for row, rain in zip(figure.subplots(2, 3, sharey=True), ("heavy", "all"), strict=True):
        for axes, name in zip(row, ("pod", "far", "csi"), strict=True):
            scores = peaks[name].sel(rain=rain)
            boxes(axes, {p: scores.sel(product=p) for p in scores["product"].values}, name)
            axes.set(ylim=(-0.04, 1.04), title=f"{rain.capitalize()} rain")
    figure.suptitle(f"Soil moisture peaks after rain, against {count:,} station(s)")
    figure.savefig(output / "peaks.png", dpi=150)


def median_table(scores: xr.Dataset, by: str) -> pd.DataFrame:
    medians = scores.median("location").to_dataarray("metric").transpose(by, "metric", "product")
    return medians.stack(row=(by, "metric")).to_pandas().T


def boxes(axes: Axes, groups: dict, name: str) -> None:
    values = [np.asarray(group)[np.isfinite(np.asarray(group))] for group in groups.values()]
    axes.boxplot(
        values,
        tick_labels=list(groups),
        patch_artist=True,
        boxprops={"facecolor": "#cfe2f3"},
        medianprops={"color": "#0b3c6d", "linewidth": 2},
        flierprops={"markersize": 3},
    )
    axes.set_ylabel(LABELS[name])
    axes.grid(axis="y", color="0.9")


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")


if __name__ == "__main__":
    run(main)
