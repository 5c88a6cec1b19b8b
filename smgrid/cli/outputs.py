"""Old names. Import them from ``smgrid.cli.computing`` and ``smgrid.core.paths``."""

from smgrid.cli.computing import check_fits, check_store_or_table, write_result

__all__ = ["check_fits", "check_store", "check_store_or_table", "write_result"]


def check_store(output: str, inputs: list[str | None], overwrite: bool) -> None:
    from smgrid.core import paths

    paths.check_store(output, inputs, overwrite)
