"""The ``smgrid`` command. Commands import what they need when they run, so help is quick."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from smgrid import SmgridError, __version__
from smgrid.cli import (
    aggregate,
    build,
    compare,
    crossval,
    demo,
    download,
    downscale,
    drought,
    export,
    gapfill,
    info,
    ingest,
    inspect,
    profile,
    report,
    sm2rain,
    validate,
    view,
)
from smgrid.cli.terminal import reporting
from smgrid.core.errors import spelled, typed_arguments

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    build.build,
    download.download,
    inspect.inspect,
    ingest.ingest,
    gapfill.gapfill,
    profile.profile,
    crossval.crossval,
    validate.validate,
    compare.compare,
    downscale.downscale,
    drought.drought,
    aggregate.aggregate,
    view.view,
    report.report,
    export.export,
    info.info,
):
    app.command()(reporting()(command))

rain = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
for step in (sm2rain.calibrate, sm2rain.estimate, sm2rain.proxy):
    rain.command()(reporting()(step))
app.add_typer(
    rain, name="sm2rain", help="Estimate rain from soil moisture, and judge satellites by it."
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"smgrid {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Seamless soil moisture records from SMAP retrievals and rainfall.

    Try demo first. With only a place and a period, build does the whole job. With a folder of
    granules, run ingest, gapfill, and then view, report or export. With one site's table, gapfill
    alone will do. `smgrid COMMAND --help` has examples.
    """


def main() -> None:
    atexit.register(gc.freeze)  # the last garbage collection takes a sixth of a small job's time
    gc.set_threshold(50_000)  # and collecting while the libraries load takes a tenth
    typed_arguments[:] = sys.argv[1:]
    try:
        app(prog_name="smgrid")
    except SmgridError as error:
        sys.exit(f"Error: {spelled(error.text, for_shell=True)}")
