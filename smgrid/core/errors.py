"""Errors and warnings, and how their messages name an option.

A message names an option with ``option``, and never as a flag or a keyword. The command line then
shows ``--step 1h`` where Python shows ``step='1h'``.
"""

import inspect
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# A message holds both spellings until it is shown, since it may be made on a worker, which cannot
# know who will read it. The marks are private-use characters, which no other text holds.
_START, _MIDDLE, _END = "\ue000", "\ue001", "\ue002"
_SPELLINGS = re.compile(f"{_START}(.*?){_MIDDLE}(.*?){_END}", re.DOTALL)
_on_command_line = False
typed_arguments: list[str] = []  # what followed `smgrid`, for a message that gives it back mended


class SmgridError(Exception):
    """Bad input or settings. The message gives the file or variable, the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     smgrid.open_cube("missing.zarr")
    ... except smgrid.SmgridError as error:
    ...     print(error)
    missing.zarr: no such file or folder.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(spelled(arg) if isinstance(arg, str) else arg for arg in args))
        # Quote this, and not str(error), inside another message.
        self.text = str(Exception(*args))

    def __str__(self) -> str:
        return spelled(self.text)


class TransientError(SmgridError):
    """A disk, a network or a cluster failed, so the same call may succeed later."""


def warn(text: str) -> None:
    """Warn the user, at their own line of code. A command prints the warning as one line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "smgrid":
        frame, level = frame.f_back, level + 1
    warnings.warn(spelled(text), stacklevel=level)


def option(name: str, value: object = None, *, flag: str | None = None) -> str:
    """An option, with a value to give it if there is one, for use in a message.

    ``name`` is the keyword. ``flag`` is needed only where the command line has another name.

    >>> advice = option("units", {"precipitation": "mm/h"})
    >>> spelled(advice)
    "units={'precipitation': 'mm/h'}"
    >>> with on_command_line():
    ...     spelled(advice)
    '--units precipitation=mm/h'
    """
    flag = f"--{flag or name.replace('_', '-')}"
    if value is None:
        return either(flag, f"{name}=")
    if value is True:
        typed = flag
    elif isinstance(value, Mapping):
        typed = " ".join(f"{flag} {shlex.quote(f'{key}={each}')}" for key, each in value.items())
    elif isinstance(value, tuple | list):
        typed = f"{flag} {shlex.quote(','.join(map(str, value)))}"
    else:
        typed = f"{flag} {shlex.quote(str(value))}"
    return either(typed, f"{name}={value!r}")


def command(name: str, *, function: str | None = None) -> str:
    """A command, or the function that does the same, for use in a message."""
    return either(f"`smgrid {name}`", f"smgrid.{function or name.replace(' ', '.')}()")


def either(in_shell: str, in_python: str) -> str:
    """Words that differ between the command line and Python, for use in a message."""
    return _START + spelled(in_shell, True) + _MIDDLE + spelled(in_python, False) + _END


def spelled(text: str, for_shell: bool | None = None) -> str:
    """A message as its reader must see it. Text that is stored or printed goes through this."""
    for_shell = _on_command_line if for_shell is None else for_shell
    return _SPELLINGS.sub(r"\1" if for_shell else r"\2", text)


@contextmanager
def on_command_line() -> Iterator[None]:
    """Within this, in every thread, messages name flags and commands."""
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before
