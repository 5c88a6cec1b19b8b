"""Importing the libraries that only an extra installs."""

import importlib
from types import ModuleType

from smgrid._errors import SmgridError


def require(module: str, extra: str) -> ModuleType:
    """The imported module, or an error that says how to install the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and error.name in (module, package)
        cause = "is not installed" if absent else f"cannot be imported ({error})"
        raise SmgridError(
            f"This needs {package}, which {cause}. In your clone of smgrid, run: "
            f'pip install ".[{extra}]"'
        ) from None
