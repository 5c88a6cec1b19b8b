"""What the recipes share: their command line, where they run, and their output folder."""

import argparse
import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import smgrid


def parser_for(description: str) -> argparse.ArgumentParser:
    """A parser with the options that ``computing`` reads."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    where = parser.add_argument_group("where it runs")
    where.add_argument("--workers", type=int, help="how many local processes")
    where.add_argument("--scheduler", help="a Dask scheduler's address")
    where.add_argument("--cluster", help="a cluster file")
    return parser


def computing(args: argparse.Namespace, *, small: bool = False) -> AbstractContextManager:
    """Start a cluster. A ``small`` job gets one only if the user asks for it."""
    where = args.workers, args.scheduler, args.cluster
    asked = where != (None,) * 3 or os.environ.get("DASK_SCHEDULER_ADDRESS")
    return smgrid.cluster.connect(*where) if asked or not small else nullcontext()


def new_folder(output: str, *, overwrite: bool | None = None) -> Path:
    """``overwrite`` is None where the recipe has no such option."""
    if "://" in output:
        sys.exit(f"Error: {output} gets figures, so it must be a local folder and not a URL.")
    folder = Path(output)
    if folder.is_file():
        sys.exit(f"Error: {output} is a file. Choose a new folder.")
    if any(folder.glob("*")) and not overwrite:
        remedy = "" if overwrite is None else ", or give --overwrite"
        sys.exit(f"Error: {output} is not empty. Choose a new folder{remedy}.")
    return folder


def is_whole(store: str) -> bool:
    """Whether an earlier run finished this store."""
    try:
        smgrid.open_cube(store)
    except smgrid.SmgridError:
        return False
    return True


def write_report(folder: Path) -> None:
    page = smgrid.report(folder, folder / "report.html")
    print(f"Wrote {page}")


def run(main: Callable[[], None]) -> None:
    """A user's mistake ends in a line, with no traceback."""
    try:
        main()
    except smgrid.SmgridError as error:
        sys.exit(f"Error: {error}")
