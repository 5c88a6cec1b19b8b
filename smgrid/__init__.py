"""Seamless soil moisture records from satellite retrievals and rainfall.

The names in ``__all__`` and in ``smgrid.cluster`` are the public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from smgrid import cluster
from smgrid._errors import SmgridError
from smgrid._version import __version__

if _TYPE_CHECKING:
    from smgrid.cube._ingest import ingest
    from smgrid.cube._open import open_cube
    from smgrid.cube._write import write
    from smgrid.methods.gapfill._gapfill import gapfill
    from smgrid.methods.validation._crossvalidate import crossvalidate
    from smgrid.methods.validation._metrics import metrics
    from smgrid.methods.validation._validate import validate
    from smgrid.readers._read import read

__all__ = [
    "SmgridError",
    "__version__",
    "cluster",
    "crossvalidate",
    "gapfill",
    "ingest",
    "metrics",
    "open_cube",
    "read",
    "validate",
    "write",
]

# Loaded on first use, so that `smgrid --help` waits for neither xarray nor numba.
_HOMES = {
    "crossvalidate": "smgrid.methods.validation._crossvalidate",
    "gapfill": "smgrid.methods.gapfill._gapfill",
    "ingest": "smgrid.cube._ingest",
    "metrics": "smgrid.methods.validation._metrics",
    "open_cube": "smgrid.cube._open",
    "read": "smgrid.readers._read",
    "validate": "smgrid.methods.validation._validate",
    "write": "smgrid.cube._write",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'smgrid' has no attribute {name!r}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
