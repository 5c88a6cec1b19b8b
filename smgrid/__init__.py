"""Seamless soil moisture records from satellite retrievals and rainfall.

The names in ``__all__`` and in ``smgrid.cluster`` and ``smgrid.sm2rain`` are the public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from smgrid import cluster
from smgrid.core._errors import SmgridError
from smgrid.core._version import __version__

if _TYPE_CHECKING:
    from smgrid import sm2rain
    from smgrid.cube._open import open_cube
    from smgrid.cube._write import write
    from smgrid.ingestion._ingest import ingest
    from smgrid.methods.compare._compare import compare
    from smgrid.methods.downscale._downscale import downscale
    from smgrid.methods.downscale._single_channel import single_channel
    from smgrid.methods.gapfill._gapfill import gapfill
    from smgrid.methods.validation._crossvalidate import crossvalidate
    from smgrid.methods.validation._validate import validate
    from smgrid.readers._read import read
    from smgrid.stats._errors import three_cornered_hat, triple_collocation
    from smgrid.stats._metrics import metrics

__all__ = [
    "SmgridError",
    "__version__",
    "cluster",
    "compare",
    "crossvalidate",
    "downscale",
    "gapfill",
    "ingest",
    "metrics",
    "open_cube",
    "read",
    "single_channel",
    "sm2rain",
    "three_cornered_hat",
    "triple_collocation",
    "validate",
    "write",
]

# Loaded on first use, so that `smgrid --help` waits for neither xarray nor numba.
_HOMES = {
    "compare": "smgrid.methods.compare._compare",
    "crossvalidate": "smgrid.methods.validation._crossvalidate",
    "downscale": "smgrid.methods.downscale._downscale",
    "gapfill": "smgrid.methods.gapfill._gapfill",
    "ingest": "smgrid.ingestion._ingest",
    "metrics": "smgrid.stats._metrics",
    "open_cube": "smgrid.cube._open",
    "read": "smgrid.readers._read",
    "single_channel": "smgrid.methods.downscale._single_channel",
    "three_cornered_hat": "smgrid.stats._errors",
    "triple_collocation": "smgrid.stats._errors",
    "validate": "smgrid.methods.validation._validate",
    "write": "smgrid.cube._write",
}


def __getattr__(name: str) -> object:
    if name == "sm2rain":
        return _import_module("smgrid.sm2rain")
    if name not in _HOMES:
        raise AttributeError(f"module 'smgrid' has no attribute {name!r}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
