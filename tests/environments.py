"""Make the environments that show which releases of Python and the dependencies smgrid works on.

    python tests/environments.py latest FOLDER   the newest Python and releases
    python tests/environments.py lowest FOLDER   the oldest Python, and each stated lower bound
    python tests/environments.py pinned FOLDER   constraints.txt, added to an existing environment
    python tests/environments.py platforms       check that constraints.txt has wheels elsewhere

It needs only the standard library. It installs with uv, which it fetches with pip if there is none.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ROOT / ".venvs" / "tools"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = [name for name in PROJECT["optional-dependencies"] if name != "dev"]
OLDEST_MINOR = int(PROJECT["requires-python"].removeprefix(">=3."))
PLATFORMS = ("aarch64-apple-darwin", "x86_64-pc-windows-msvc", "x86_64-manylinux_2_28")
OLDEST_MACOS = "14.0"


def program_in(environment, name):
    return environment / ("Scripts" if os.name == "nt" else "bin") / name


@cache
def uv_program():
    own = program_in(TOOLS / "uv", "uv")
    if found := shutil.which("uv") or shutil.which(own):
        return found
    venv.create(TOOLS / "uv", with_pip=True, symlinks=os.name != "nt")
    subprocess.run([own.with_name("pip"), "install", "--quiet", "uv"], check=True)
    return own


def uv(*arguments):
    subprocess.run([uv_program(), "--quiet", *arguments], cwd=ROOT, check=True)


def missing_wheels(minor, *arguments):
    """Why smgrid and its extras cannot be installed with no compiler; empty if they can."""
    line = [uv_program(), "--quiet", "pip", "compile", "pyproject.toml", "--only-binary", ":all:"]
    line += ["--python", sys.executable, "--python-version", f"3.{minor}", *arguments]
    line += [f"--extra={name}" for name in EXTRAS]
    settings = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    done = subprocess.run(line, cwd=ROOT, env=settings, capture_output=True, text=True)
    if done.returncode and "No solution found" not in done.stderr:
        sys.exit(done.stderr)
    return done.stderr if done.returncode else ""


def find_python(minor):
    """Python 3.minor from PATH, from pyenv, or else from conda-forge if there is micromamba."""
    name, own = f"python3.{minor}", TOOLS / f"python3.{minor}"
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    fetched = own / ("python.exe" if os.name == "nt" else "bin/python")
    for path in (shutil.which(name), *pyenv.glob(f"versions/*/bin/{name}"), shutil.which(fetched)):
        # pyenv puts a name on PATH even for a version that is not selected.
        if path and not subprocess.run([path, "-V"], capture_output=True).returncode:
            return path
    if micromamba := shutil.which("micromamba"):
        line = [micromamba, "create", "--quiet", "--yes", "--prefix", own, "--override-channels"]
        if not subprocess.run([*line, "-c", "conda-forge", f"python=3.{minor}"]).returncode:
            return fetched
    return None


def newest_python():
    """The newest that every dependency has a wheel for, or the nearest to it that is at hand."""
    newest = OLDEST_MINOR
    while not missing_wheels(newest + 1):
        newest += 1
    for minor in range(newest, OLDEST_MINOR - 1, -1):
        if python := find_python(minor):
            return python
        print(f"Python 3.{minor} is not tested. Put it, or micromamba, on PATH.", file=sys.stderr)
    return sys.executable


def lower_bounds():
    """Each ``>=`` of pyproject.toml as a pin. A bound that names no release then fails."""
    extras = PROJECT["optional-dependencies"]
    for requirement in (*PROJECT["dependencies"], *(r for name in EXTRAS for r in extras[name])):
        if not (bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)):
            sys.exit(f"pyproject.toml gives no lower bound for {requirement}.")
        yield "{}=={}\n".format(*bound.groups())


def create(folder, python):
    uv("venv", "--clear", "--python", python, folder)


def install(folder, *requirements):
    uv("pip", "install", "--python", folder, *requirements)


def make_latest(folder):
    create(folder, newest_python())
    install(folder, "--upgrade", "--editable", ".[dev]")


def make_lowest(folder):
    if not (python := find_python(OLDEST_MINOR)):
        sys.exit(f"The lower bounds are for Python 3.{OLDEST_MINOR}. Put it on PATH.")
    create(folder, python)
    (pins := folder / "lower-bounds.txt").write_text("".join(lower_bounds()))
    install(folder, "--constraint", pins, "--editable", ".[dev]")


def make_pinned(folder):
    install(folder, "--constraint", "constraints.txt", "--editable", ".[dev]")


def check_platforms():
    for platform in PLATFORMS:
        arguments = "--constraint", "constraints.txt", "--python-platform", platform
        if reason := missing_wheels(OLDEST_MINOR, *arguments):
            sys.exit(f"constraints.txt cannot be installed from wheels on {platform}:\n{reason}")
    print(f"The pinned releases have wheels for {', '.join(PLATFORMS)}.")


if __name__ == "__main__":
    makers = {"latest": make_latest, "lowest": make_lowest, "pinned": make_pinned}
    match sys.argv[1:]:
        case ["platforms"]:
            check_platforms()
        case [kind, folder] if kind in makers:
            makers[kind](Path(folder).resolve())
        case _:
            sys.exit(__doc__)
