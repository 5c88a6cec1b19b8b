"""Seamless soil moisture records from satellite retrievals and rainfall.

The names in ``__all__`` and in ``smgrid.cluster``, ``smgrid.plot`` and ``smgrid.sm2rain`` are the
public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from smgrid import cluster
from smgrid.core.errors import SmgridError
from smgrid.core.version import __version__

if _TYPE_CHECKING:
    from smgrid import plot, sm2rain
    from smgrid.cube.open import verify
    from smgrid.earthdata.download import check_earthdata, download
    from smgrid.ingestion.ingest import ingest
    from smgrid.ingestion.inputs import open_cube
    from smgrid.ingestion.inspect import inspect
    from smgrid.methods.append import append
    from smgrid.methods.compare.compare import compare
    from smgrid.methods.downscale.downscale import downscale
    from smgrid.methods.downscale.single_channel import single_channel
    from smgrid.methods.gapfill.gapfill import gapfill
    from smgrid.methods.profile.profile import profile
    from smgrid.methods.summaries.aggregate import aggregate
    from smgrid.methods.summaries.climatology import anomaly, drought, percentile
    from smgrid.methods.validation.crossvalidate import crossvalidate
    from smgrid.methods.validation.validate import validate
    from smgrid.readers.read import read
    from smgrid.record.build import build
    from smgrid.reporting.report import report
    from smgrid.stats.collocation import three_cornered_hat, triple_collocation
    from smgrid.stats.metrics import metrics
    from smgrid.synthetic.granules import sample
    from smgrid.viewer.server import view
    from smgrid.writers.export import export
    from smgrid.writers.store import write

__all__ = [
    "SmgridError",
    "__version__",
    "aggregate",
    "anomaly",
    "append",
    "build",
    "check_earthdata",
    "cluster",
    "compare",
    "crossvalidate",
    "download",
    "downscale",
    "drought",
    "export",
    "gapfill",
    "ingest",
    "inspect",
    "metrics",
    "open_cube",
    "percentile",
    "plot",
    "profile",
    "read",
    "report",
    "sample",
    "single_channel",
    "sm2rain",
    "three_cornered_hat",
    "triple_collocation",
    "validate",
    "verify",
    "view",
    "write",
]

# Loaded on first use, so that `smgrid --help` waits for neither xarray nor numba.
_HOMES = {
    "aggregate": "smgrid.methods.summaries.aggregate",
    "anomaly": "smgrid.methods.summaries.climatology",
    "append": "smgrid.methods.append",
    "build": "smgrid.record.build",
    "check_earthdata": "smgrid.earthdata.download",
    "compare": "smgrid.methods.compare.compare",
    "crossvalidate": "smgrid.methods.validation.crossvalidate",
    "download": "smgrid.earthdata.download",
    "downscale": "smgrid.methods.downscale.downscale",
    "drought": "smgrid.methods.summaries.climatology",
    "export": "smgrid.writers.export",
    "gapfill": "smgrid.methods.gapfill.gapfill",
    "ingest": "smgrid.ingestion.ingest",
    "inspect": "smgrid.ingestion.inspect",
    "metrics": "smgrid.stats.metrics",
    "open_cube": "smgrid.ingestion.inputs",
    "profile": "smgrid.methods.profile.profile",
    "percentile": "smgrid.methods.summaries.climatology",
    "read": "smgrid.readers.read",
    "report": "smgrid.reporting.report",
    "sample": "smgrid.synthetic.granules",
    "single_channel": "smgrid.methods.downscale.single_channel",
    "three_cornered_hat": "smgrid.stats.collocation",
    "triple_collocation": "smgrid.stats.collocation",
    "validate": "smgrid.methods.validation.validate",
    "verify": "smgrid.cube.open",
    "view": "smgrid.viewer.server",
    "write": "smgrid.writers.store",
}


def __getattr__(name: str) -> object:
    if name in ("plot", "sm2rain"):
        return _import_module(f"smgrid.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'smgrid' has no attribute {name!r}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
