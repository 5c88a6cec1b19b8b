"""A page is a list of sections, each of figures, tables and notes. All of its strings are text."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple
from uuid import uuid4

import jinja2

from smgrid._errors import SmgridError
from smgrid._version import __version__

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


def render(page: Page) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("smgrid.report").joinpath("page.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(page=page, version=__version__)


def check_page_target(path: Path, overwrite: bool) -> None:
    """Raise if the page may not go to ``path``. Call it before any long work."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise SmgridError(f"{path}: the report is a web page, so end its name with .html.")
    if path.is_dir():
        raise SmgridError(f"{path} is a folder. Choose another name for the page.")
    if path.exists() and not overwrite:
        raise SmgridError(f"{path} exists. Use --overwrite to replace it.")


def write_page(page: Page, path: Path) -> None:
    """An earlier page survives until the new one is whole."""
    text, partial = render(page), path.with_name(f".{uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(text, encoding="utf-8", errors="replace")
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SmgridError(f"{path}: cannot write there: {error.strerror}.") from error
