"""Functions that draw on matplotlib axes, for the report and for ``smgrid.plot``."""
