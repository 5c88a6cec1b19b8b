"""Install smgrid with no extras in a new environment, and use it outside the checkout.

    python tests/wheel_check.py           a wheel built from the working tree
    python tests/wheel_check.py --git     the last commit, by a git URL
    python tests/wheel_check.py --latest  a wheel, on the newest Python and releases

It needs only the standard library. The first two use pip, constraints.txt and the Python that runs
them. A call of smgrid's that a dependency deprecates is an error.
"""

import csv
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import environments

ROOT = environments.ROOT
DATA = Path(os.environ.get("SMGRID_TEST_DATA", ROOT.parent / "shared" / "data"))
# As a start-up file, so that it holds in commands and their workers too.
STRICT = """import warnings
for kind in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=kind, module="smgrid")
"""


def run(folder, program, *arguments, status=0):
    line = [folder / "venv" / "bin" / program, *map(str, arguments)]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == status, f"{line}\n{done.stdout}{done.stderr}"
    return done


def install(folder, from_git):
    venv.create(folder / "venv", with_pip=True)
    if from_git:
        source = f"git+{ROOT.as_uri()}"
    else:
        run(folder, "pip", "wheel", "--no-deps", ROOT)
        (source,) = folder.glob("smgrid-*-py3-none-any.whl")
    run(folder, "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", source)


def install_latest(folder):
    environments.create(folder / "venv", environments.newest_python())
    environments.uv("build", "--wheel", "--python", folder / "venv", "--out-dir", folder)
    environments.install(folder / "venv", "--upgrade", *folder.glob("smgrid-*-py3-none-any.whl"))


def refuse_deprecated_calls(folder):
    packages = next(folder.glob("venv/lib/python*/site-packages"))
    (packages / "strict_warnings.py").write_text(STRICT)
    (packages / "strict_warnings.pth").write_text("import strict_warnings\n")


def check_stored_format(folder):
    """Stores that were written with earlier releases open, and their parameters still apply."""
    stores = ROOT / "tests" / "contract" / "format-1"
    script = (
        "import numpy, smgrid\n"
        f"product = smgrid.open_cube({str(stores / 'product.zarr')!r})\n"
        f"smgrid.write(smgrid.append(product, {str(stores / 'cube.zarr')!r}), 'memory://a.zarr')\n"
        "again = smgrid.open_cube('memory://a.zarr')\n"
        "numpy.testing.assert_allclose(again.soil_moisture, product.soil_moisture, atol=1e-6)\n"
        "smgrid.export(again, 'again.nc')"
    )
    run(folder, "python", "-c", script)


def check_demo(folder):
    assert run(folder, "smgrid", "demo", "--days", 120, "--workers", 1).stderr == ""
    assert "data are simulated" in (folder / "smgrid-demo" / "report.html").read_text()
    refused = run(folder, "smgrid", "export", "smgrid-demo/pqf.zarr", "-o", "a.tif", status=1)
    assert 'pip install "rasterio' in refused.stderr, refused.stderr


def check_viewer(folder):
    """The page's files and the outlines are in the wheel."""
    script = (
        "import smgrid; from urllib.request import urlopen\n"
        "with smgrid.view('smgrid-demo/pqf.zarr', port=0, browser=False, wait=False) as viewer:\n"
        "    for path in ('', 'leaflet/LICENSE', 'uplot/uPlot.iife.min.js', 'api/outlines'):\n"
        "        assert len(urlopen(viewer.url + path).read()) > 500, path"
    )
    run(folder, "python", "-c", script)


def check_real_fill(folder):
    assert run(folder, "smgrid", "gapfill", DATA / "conus/three_sites.csv", "-o", "a.csv").stdout
    with open(folder / "a.csv") as file:
        filled = [row for row in csv.DictReader(file) if "filled" in row["flag"]]
    assert len(filled) > 1000
    assert all(0.02 <= round(float(row["soil_moisture"]), 6) < 0.7 for row in filled)


def check_build(folder):
    """The stand-in for NASA needs only what smgrid does, so it runs in the new environment too."""
    (folder / "basin.geojson").write_text(
        '{"type": "Polygon", "coordinates": [[[-94, 42], [-93.7, 42], [-94, 42.2], [-94, 42]]]}'
    )
    script = (
        f"import sys; sys.path.append({str(ROOT / 'tests')!r})\n"
        "import nasa, smgrid\n"
        "with nasa.serving():\n"
        "    days = {'start': '2020-07-01', 'end': '2020-07-03', 'method': 'linear'}\n"
        "    smgrid.build('basin', region='basin.geojson', rain='imerg-daily', **days)"
    )
    run(folder, "python", "-c", script)
    assert (folder / "basin" / "report.html").exists()


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "--latest" in sys.argv:
            install_latest(folder)
        else:
            install(folder, from_git="--git" in sys.argv)
        refuse_deprecated_calls(folder)
        python = run(folder, "python", "-V").stdout.strip()
        check_demo(folder)
        check_viewer(folder)
        check_stored_format(folder)
        check_build(folder)
        if real := DATA.is_dir() or os.environ.get("CI"):
            check_real_fill(folder)
    ran = (
        "the demo, a build and a real fill"
        if real
        else f"the demo and a build (no real data at {DATA})"
    )
    print(f"Installed on {python}, and ran {ran}.")


if __name__ == "__main__":
    main()
