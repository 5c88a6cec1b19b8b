"""How a reader says that a file is unusable, and what the user can do about it."""

import shlex
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from smgrid.core._errors import SmgridError

UNKNOWN = "not in a format that smgrid reads"


class GranuleError(SmgridError):
    """One file is unusable, and the others may be fine."""

    def __init__(self, path: str, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}."


class UnusableError(Exception):
    """Raised by a reader with the reason alone; the registry adds the path."""


class NothingWantedError(UnusableError):
    """A sound file with no variable that is wanted. It is an error only if no file has one."""


OnBad = Callable[[GranuleError], None]


def refuse(error: GranuleError) -> None:
    raise error


@contextmanager
def blamed(path: object) -> Iterator[None]:
    """Whatever is wrong with the file, in the caller's block, names it."""
    try:
        yield
    except UnusableError as error:
        raise GranuleError(str(path), str(error)) from None
    except PermissionError as error:
        raise GranuleError(str(path), "no permission to read it") from error
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        reason = f"the file is damaged or truncated; download it again ({cause})"
        raise GranuleError(str(path), reason) from error


def flag(option: str, variable: str, value: str) -> str:
    """The option as it is typed in a shell."""
    return f"--{option} {shlex.quote(f'{variable}={value}')}"
