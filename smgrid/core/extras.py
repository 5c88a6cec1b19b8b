"""Import a library that only an optional extra installs."""

import importlib
from importlib import metadata
from types import ModuleType

from packaging.requirements import Requirement

from smgrid.core.errors import SmgridError


def require(module: str, extra: str) -> ModuleType:
    """The imported module, or an error that says how to install the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and error.name in (module, package)
        cause = "is not installed" if absent else f"cannot be imported ({error})"
        raise SmgridError(
            f"This needs {package}, which {cause}. Run: pip install {_packages(extra) or package} "
            f'(or, in a clone of smgrid: pip install ".[{extra}]")'
        ) from None


def _packages(extra: str) -> str:
    """The extra's packages on this platform, for users who have a wheel and no clone."""
    try:
        needs = [Requirement(line) for line in metadata.requires("smgrid") or []]
    except metadata.PackageNotFoundError:
        return ""
    held = (need for need in needs if need.marker and need.marker.evaluate({"extra": extra}))
    return " ".join(f'"{need.name}{need.specifier}"' for need in held)
