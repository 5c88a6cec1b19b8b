"""Functions from a dataset to a dataset, with no I/O. Internal."""

__all__: list[str] = []
