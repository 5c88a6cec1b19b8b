"""Functions from a dataset to a dataset, with no I/O."""
