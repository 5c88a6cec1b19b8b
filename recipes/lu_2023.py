"""Compare six products with a fine model run, as Lu et al. (2023) do, on a simulated basin.

    python recipes/lu_2023.py OUTPUT

OUTPUT gets the basin as ParFlow files, the comparison and report.html. Nothing in it is real. For
your own basin, replace the calls to ``simulate_basin`` and ``simulate_products``.
"""

import struct
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import smgrid
from _shared import computing, new_folder, parser_for, run

SIZE, METRES = 72, 2000.0
FACTORS = ("elevation", "sand", "clay", "conductivity", "organic", "lai", "roots")
RUN = 'crs = "EPSG:32647"\norigin = [580000, 4250000]\nstart = "2011-01-01"\nstep = "24h"\n'
# Bias, gain, noise, further noise for each unit of leaf area, and the share of days with a value.
PRODUCTS = {
    "C-band": (0.03, 1.3, 0.015, 0.02, 0.7),
    "X-band": (-0.08, 0.5, 0.012, 0.012, 0.7),
    "L-band": (-0.03, 1.1, 0.025, 0.004, 0.5),
    "Merged": (-0.04, 0.8, 0.01, 0.005, 0.8),
    "Model A": (0.01, 0.9, 0.012, 0.0, 1.0),
    "Model B": (-0.02, 0.7, 0.008, 0.0, 1.0),
}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("output", help="a folder for the results")
    parser.add_argument("--days", type=int, default=1096)
    args = parser.parse_args()
    output = new_folder(args.output)

    basin, random = output / "basin", np.random.default_rng(0)
    simulate_basin(basin, args.days, random)
    reference = smgrid.read(
        basin / "moisture", variable={"soil_moisture": "vwc"}, units={"soil_moisture": "m3/m3"}
    )
    flux = smgrid.read(basin / "flux", variable={"flux": "net"})["flux"]
    factors = smgrid.read(basin / "land", variable={name: name for name in FACTORS})
    products = simulate_products(reference, factors, random)

    with computing(args, small=True):
        lazy = {name: product.chunk() for name, product in products.items()}
        result = smgrid.compare(lazy, reference, factors=factors, flux=flux)
    smgrid.export(result, output)
    smgrid.report(result, output / "report.html")


def simulate_basin(folder: Path, days: int, random: np.random.Generator) -> None:
    """A leaky bucket in each cell, under summer storms."""

    def field(smoothness: float) -> np.ndarray:
        values = gaussian_filter(random.normal(size=(SIZE, SIZE)), smoothness)
        return (values - values.min()) / np.ptp(values)

    scales = (2500, 80, 40, 50, 5, 3, 1)
    land = {name: scale * field(7) for name, scale in zip(FACTORS, scales, strict=True)}
    for name, values in land.items():
        write_pfb(folder / "land" / f"basin.{name}.pfb", values)
    driest, moisture = 0.1 + land["clay"] / 500, np.full((SIZE, SIZE), 0.2)
    for day in range(days):
        summer = (1 - np.cos(2 * np.pi * day / 365.25)) / 2
        storm = random.exponential(9) * (random.random() < 0.05 + 0.25 * summer)
        soaked = storm * 2 * field(12) * (0.45 - moisture) / 0.3
        evaporated = (2 + 14 * summer) * (1 + land["lai"] / 3) * (moisture - driest)
        drained = land["conductivity"] * (moisture - driest) ** 2
        moisture = np.clip(moisture + (soaked - evaporated - drained) / 120, driest, 0.45)
        write_pfb(folder / "moisture" / f"basin.vwc.{day:05}.pfb", moisture)
        write_pfb(folder / "flux" / f"basin.net.{day:05}.pfb", soaked - evaporated)


def write_pfb(path: Path, values: np.ndarray) -> None:
    """One layer in one subgrid, with the note that says where and when the run is."""
    if not path.parent.exists():
        path.parent.mkdir(parents=True)
        (path.parent / "parflow.toml").write_text(RUN)
    header = struct.pack(">3d3i3di", 0, 0, 0, SIZE, SIZE, 1, METRES, METRES, 0.045, 1)
    subgrid = struct.pack(">9i", 0, 0, 0, SIZE, SIZE, 1, 0, 0, 0)
    path.write_bytes(header + subgrid + values.astype(">f8").tobytes())


def simulate_products(
    reference: xr.Dataset, factors: xr.Dataset, random: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Each product is the mean of a quarter-degree cell, with errors of its own."""
    fine = reference[["soil_moisture"]].assign(lai=factors["lai"])
    cells = fine.assign_coords({axis: fine[axis] // 0.25 * 0.25 + 0.125 for axis in ("lat", "lon")})
    coarse = cells.groupby(["lat", "lon"]).mean().transpose("lat", "lon", "time")
    truth, products = coarse["soil_moisture"].values, {}
    for name, (bias, gain, noise, leafy, seen) in PRODUCTS.items():
        spread = noise + leafy * coarse["lai"].values[..., None]
        values = 0.2 + bias + gain * (truth - 0.2) + spread * random.normal(size=truth.shape)
        values[..., random.random(truth.shape[-1]) > seen] = np.nan
        product = coarse[["soil_moisture"]].copy(data={"soil_moisture": values.clip(0.01, 0.6)})
        products[name] = product.assign_attrs(comment="Simulated. Not an observation.")
    return products


if __name__ == "__main__":
    run(main)
