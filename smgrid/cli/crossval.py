from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing, in_blocks, is_small
from smgrid.cli.inputs import open_input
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
) -> None:
    """Hide a fifth of the retrievals, and score each method on them.

    \b
    smgrid crossval cube.zarr
    """
    from smgrid.core.paths import checked_file
    from smgrid.cube.blocks import compute_maps
    from smgrid.cube.schema import recorded
    from smgrid.reporting.summaries import method_table, summary, unscored
    from smgrid.writers.csv import write_csv
    from smgrid.writers.results import pixel_table

    path = checked_file(output, [cube], overwrite) if output else None
    dataset = open_input(cube, variable=variable, units=units, step=step)
    names = parse_names(method) or ["dct", *["pqf", "smoother"] * ("precipitation" in dataset)]
    options = parse_thresholds(option)
    lazy = in_blocks(dataset)
    scores = smgrid.crossvalidate(lazy, ["linear", *names], pattern, seed=seed, **options)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        scores = compute_maps(scores, tuple(map(str, scores["n"].dims[1:])), "Cross-validating")

    table, reasons = method_table(scores), unscored(scores)
    if not table:
        raise smgrid.SmgridError(
            f"{cube}: no pixel could be scored by all the methods ({'; '.join(reasons)}). Give a "
            "longer record, or fewer methods."
        )
    record = recorded(scores, "crossvalidate")
    how = "at random" if pattern == "random" else f"in blocks of {record['block_days']:g} days"
    say(f"{cube}, with {record['fraction']:.0%} of retrievals hidden {how} (seed {seed})")
    if not dataset.chunks:
        say("\n".join(f"  {text}" for label, text in summary(dataset) if label == "Input"))
    say("\n".join(f"  {line}" for line in table + reasons))
    if path:
        write_csv(pixel_table(scores), path)
        say(f"Wrote {output}")
