"""The parts of a page, and how it becomes HTML. Every string is plain text, and is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import jinja2
import xarray as xr

from smgrid.core.paths import replacing
from smgrid.core.version import __version__

SIMULATED = "These data are simulated, not observed. No number here is a real result."

Width = Literal["third", "half", "full"]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    uri: str  # the image itself, as a data URI
    width: Width
    kind: ClassVar[str] = "picture"


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    header: Sequence[str]  # empty for a list of labelled facts
    rows: Sequence[Sequence[str]]
    words: int = 1  # how many columns, from the left, are not numbers
    width: Width = "full"
    kind: ClassVar[str] = "table"


@dataclass(frozen=True)
class Note:
    """Something that is missing, or that the reader must not overlook."""

    text: str
    kind: ClassVar[str] = "note"


Part = Picture | Table | Note


@dataclass(frozen=True)
class Section:
    title: str
    lead: str
    parts: Sequence[Part]


class Headline(NamedTuple):
    value: str
    label: str
    detail: str


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    warnings: Sequence[str]
    headlines: Sequence[Headline]
    sections: Sequence[Section]


def is_simulated(dataset: xr.Dataset | None) -> bool:
    """Whether its ``comment`` attribute says so. A product inherits that from its cube."""
    comment = "" if dataset is None else str(dataset.attrs.get("comment", ""))
    return comment.lower().startswith("simulated")


def render(page: Page) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("smgrid.reporting").joinpath("page.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(page=page, version=__version__)


def write_page(page: Page, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(render(page), encoding="utf-8", errors="replace")
