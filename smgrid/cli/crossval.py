import json
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing, is_small
from smgrid.cli.options import (
    Cluster,
    CubeOrTable,
    Overwrite,
    Scheduler,
    Step,
    ThresholdOptions,
    Units,
    Variables,
    Workers,
    by_variable,
    parse_names,
    parse_thresholds,
)
from smgrid.cli.terminal import say


def crossval(
    cube: CubeOrTable,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="Methods to score beside linear. Default: dct, and with rain pqf and smoother.",
        ),
    ] = None,
    pattern: Annotated[
        str,
        typer.Option(metavar="random|blocks", help="Hide single retrievals, or spans of ten days."),
    ] = "random",
    seed: Annotated[int, typer.Option(metavar="N", help="Decides what is hidden.")] = 0,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="CSV", help="Write each pixel's scores here."),
    ] = None,
    option: ThresholdOptions = None,
    variable: Variables = None,
    units: Units = None,
    step: Step = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    pixels: Annotated[
        int | None,
        typer.Option(metavar="N", help="Score a random sample, and give its sampling errors."),
    ] = None,
) -> None:
    """Hide a fifth of the retrievals, and score each method on them.

    \b
    smgrid crossval cube.zarr --pixels 2000
    """
    from smgrid.core.paths import checked_file
    from smgrid.core.result_files import check_table_name
    from smgrid.reporting.summaries import method_table, table_columns, unscored

    if output:
        check_table_name(checked_file(output, [cube], overwrite))
    names, options = parse_names(method), parse_thresholds(option)
    columns, stated = by_variable("variable", variable), by_variable("units", units)
    dataset = smgrid.open_cube(cube, variable=columns, units=stated, step=step)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        methods = ["linear", *names] if names else None
        scores = smgrid.crossvalidate(
            dataset, methods, pattern, seed=seed, compute=True, pixels=pixels, **options
        )

    table, reasons = method_table(scores), unscored(scores)
    if not table:
        raise smgrid.SmgridError(
            f"{cube}: no pixel could be scored by all the methods ({'; '.join(reasons)}). Give a "
            "longer record, or fewer methods."
        )
    record = json.loads(scores.attrs["smgrid_crossvalidate"])
    how = "at random" if pattern == "random" else f"in blocks of {record['block_days']:g} days"
    say(f"{cube}, with {record['fraction']:.0%} of retrievals hidden {how} (seed {seed})")
    lines = [text for _, text in table_columns(dataset)] + table + reasons
    say("\n".join(f"  {line}" for line in lines))
    if output:
        smgrid.export(scores, output, overwrite=overwrite)
        say(f"Wrote {output}")
