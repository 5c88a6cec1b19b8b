import os
import warnings
from typing import Annotated

import typer

import smgrid
from smgrid.cli._common import Output, Overwrite, Scheduler, Workers, computing, show

Thresholds = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Set a threshold, such as min_limbs=20. Repeatable."),
]


def gapfill(
    cube: Annotated[str, typer.Argument(help="A Zarr or NetCDF cube with soil moisture.")],
    output: Output,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="pqf is the published water balance; pqd, pqo, pld and plo are its variants. "
            "smoother also looks ahead and gives an uncertainty. linear and dct need no rain.",
        ),
    ] = "pqf",
    parameters: Annotated[
        str | None, typer.Option(metavar="PRODUCT", help="Use its parameters, and skip the fit.")
    ] = None,
    option: Thresholds = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fill the gaps between retrievals."""
    from smgrid.cube._build import check_target
    from smgrid.methods.gapfill._gapfill import method_named
    from smgrid.methods.gapfill._status import Status
    from smgrid.report._summary import summary

    if os.path.realpath(cube) == os.path.realpath(output):
        raise smgrid.SmgridError(f"{output} is the input too, and would be lost. Choose another.")
    earlier = smgrid.open_cube(parameters) if parameters else None
    product = smgrid.gapfill(
        smgrid.open_cube(cube), method, earlier, **parse_thresholds(option or [])
    )
    check_target(output, overwrite)
    with computing(workers, scheduler):
        smgrid.write(product, output, overwrite=overwrite)
    product = smgrid.open_cube(output)
    show(f"Wrote {output}", summary(product))
    if not (product["status"] == Status.FITTED).any():
        needs = "Interpolation needs two or more retrievals in a pixel."
        if method_named(method).uses_rain:
            needs = "The fit needs several months of retrievals with rain beside them."
        warnings.warn(f"No pixel could be fitted, so no gap is filled. {needs}", stacklevel=1)


def parse_thresholds(settings: list[str]) -> dict[str, float]:
    thresholds: dict[str, float] = {}
    for setting in settings:
        name, _, value = (part.strip() for part in setting.partition("="))
        try:
            if name in ("cube", "method", "methods", "parameters", "pattern", "seed"):
                raise ValueError
            thresholds[name] = int(value) if value.isdecimal() else float(value)
        except ValueError:
            raise smgrid.SmgridError(f"--option takes THRESHOLD=NUMBER, not {setting!r}.") from None
    return thresholds
