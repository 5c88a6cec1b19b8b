"""A cluster file: the kind, the size, and the keyword arguments of the library that starts it."""

import inspect
import os
import tomllib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from smgrid.core._errors import SmgridError

QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
_KINDS = ("local", "kubernetes", *QUEUES)
_NOT_FROM_A_FILE = {"self", "loop", "asynchronous", "job_cls", "scheduler", "scheduler_cls"}


@dataclass(frozen=True)
class ClusterFile:
    path: Path
    kind: str
    minimum: int
    maximum: int
    options: dict[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "ClusterFile":
        try:
            content = tomllib.loads(Path(path).read_text("utf-8-sig"))
        except OSError as error:
            raise SmgridError(f"{path}: cannot read the cluster file: {error.strerror}.") from error
        except ValueError as error:
            raise SmgridError(f"{path} is not a TOML file: {error}.") from error
        for key in content.keys() - {"kind", "size", "options"}:
            raise SmgridError(
                f"{path}: unknown key {key!r}.{_guess(key, ('kind', 'size', 'options'))} Only kind "
                "and size stand above [options]."
            )
        kind, size, options = content.get("kind"), content.get("size"), content.get("options", {})
        if kind not in _KINDS:
            raise SmgridError(f"{path}: kind must be one of {', '.join(_KINDS)}.")
        ends: list = size if isinstance(size, list) else [size, size]
        whole = [type(end) for end in ends] == [int, int]
        if not (whole and 0 <= ends[0] <= ends[1] and ends[1] > 0):
            raise SmgridError(
                f"{path}: size must be 1 or more, as in size = 4, or a range, as in size = [0, 8]."
            )
        if not isinstance(options, dict):
            raise SmgridError(f"{path}: options must be a table, headed [options].")
        if "n_workers" in options:
            raise SmgridError(f"{path}: size sets the number of workers. Drop n_workers.")
        return cls(Path(path), kind, ends[0], ends[1], options)

    @property
    def is_adaptive(self) -> bool:
        return self.minimum < self.maximum

    def error(self, text: str) -> SmgridError:
        return SmgridError(f"{self.path}: {text}")

    def check_options(self, takers: Iterable[type]) -> None:
        """The libraries hand unknown arguments on, to fail later and far away."""
        known = {
            name
            for taker in takers
            for name, parameter in inspect.signature(taker).parameters.items()
            if parameter.kind != parameter.VAR_KEYWORD
        } - _NOT_FROM_A_FILE
        for name in self.options.keys() - known:
            raise self.error(f"a {self.kind} cluster has no option {name!r}.{_guess(name, known)}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Whatever the library raises while it starts the cluster, as one line."""
        try:
            yield
        except SmgridError as error:
            if str(error).startswith(str(self.path)):
                raise
            raise self.error(str(error)) from error
        except Exception as error:
            cause = one_line(str(error)) or type(error).__name__
            raise self.error(f"cannot start the {self.kind} cluster: {cause}.") from error


def one_line(text: str) -> str:
    return " ".join(text.split()).rstrip(".")[:400]


def _guess(word: str, known: Collection[str]) -> str:
    return "".join(f" Did you mean {near}?" for near in get_close_matches(word, known, 1))
