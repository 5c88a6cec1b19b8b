from typing import Annotated

import typer

import smgrid
from smgrid.cli.options import Units, Variables, by_variable
from smgrid.cli.terminal import show


def inspect(
    files: Annotated[list[str], typer.Argument(help="Files, folders, globs or URLs.")],
    variable: Variables = None,
    units: Units = None,
) -> None:
    """Say what each file is taken for, and write nothing.

    \b
    smgrid inspect my_site.csv granules/
    """
    from smgrid.reporting.inspection import file_lines

    names, stated = by_variable("variable", variable), by_variable("units", units)
    in_doubt = False
    for entry in files:  # one by one, so that a slow file does not hold up those before it
        found = smgrid.inspect(entry, variable=names, units=stated)
        for name, rows in found.groupby("file", sort=False):
            show(str(name), file_lines(rows))
        in_doubt |= any(found["problems"])
    if in_doubt:
        raise typer.Exit(1)
