from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, End, Overwrite, Scheduler, Start, ToStore, Workers
from smgrid.cli.terminal import show, warn


def downscale(
    coarse: Annotated[str, typer.Argument(help="A 9 km cube, ingested with --retrieval-inputs.")],
    fine: Annotated[str, typer.Argument(help="A 3 km cube of scenes, with any ancillaries.")],
    output: ToStore,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="residual measures best. Or smooth, repeat, two-layer, one-layer, "
            "one-layer-radar or active-passive.",
        ),
    ] = "two-layer",
    regressor: Annotated[
        str, typer.Option(metavar="NAME", help="forest, linear or xgboost.")
    ] = "forest",
    training: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="spatial (the day's scenes), temporal (each gap's latest cover) or both.",
        ),
    ] = "both",
    history_days: Annotated[
        float, typer.Option(metavar="DAYS", help="How far back to look for radar and cover.")
    ] = 30,
    keep_mean: Annotated[
        bool, typer.Option("--keep-mean", help="Keep the mean of each coarse cell.")
    ] = False,
    start: Start = None,
    end: End = None,
    every_slot: Annotated[
        bool, typer.Option("--every-slot", help="Not only each day's morning slot.")
    ] = False,
    region_cells: Annotated[
        int, typer.Option(metavar="N", help="Fine cells along the side of one model's region.")
    ] = 192,
    max_rows: Annotated[int, typer.Option(metavar="N", help="To train one model on.")] = 20_000,
    seed: Annotated[int, typer.Option(metavar="N", help="Decides the rows and the trees.")] = 0,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Fill the gaps of 3 km scenes from 9 km retrievals.

    \b
    smgrid downscale coarse.zarr fine.zarr -o 3km.zarr --method residual
    """
    from smgrid.core.paths import check_store
    from smgrid.reporting.summaries import summary

    check_store(output, [coarse, fine], overwrite)
    with computing(workers, scheduler, cluster):
        product = smgrid.downscale(
            coarse,
            fine,
            method,
            regressor=regressor,
            training=training,
            history_days=history_days,
            keep_mean=keep_mean,
            start=start,
            end=end,
            every_slot=every_slot,
            region_cells=region_cells,
            max_rows=max_rows,
            seed=seed,
        )
        smgrid.write(product, output, overwrite=overwrite)
        product = smgrid.open_cube(output)
        flag = product["flag"]
        masks = dict(zip(flag.flag_meanings.split(), flag.flag_masks, strict=True))
        counts = product[[]].assign({name: ((flag & m) > 0).sum() for name, m in masks.items()})
        counts, lines = counts.compute(), summary(product)
    lines += [
        (name.replace("_", " ").capitalize(), f"{int(counts[name]):,} values")
        for name in masks
        if counts[name]
    ]
    show(f"Wrote {output}", lines)
    if method != "repeat" and not counts["modelled"]:
        warn(
            "No value could be modelled, so the gaps hold the coarse value. A model needs 50 fine "
            "values to train on, and for radar history an earlier scene of the same cells."
        )
