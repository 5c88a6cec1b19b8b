"""The look that all figures share, and a figure as a part of the page."""

import re
import warnings
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from typing import Any, ClassVar, Literal

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from PIL import Image

INK, SOFT, BLANK = "#1c2833", "#55626e", "#e1e4e8"
FILL, RETRIEVAL, RAIN, STATION, DOUBT = "#17629b", "#d1495b", "#7fb2d9", "#d99100", "#eceef1"
METHODS = ("#6b7785", "#2a9d8f", FILL, "#9b5fa8", "#e08a1e", RETRIEVAL, "#7d8b2e", "#56b4e9")
_INCHES = {"third": 3.5, "half": 5.4, "full": 11.2}

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a name with dollar signs is not a formula
    "svg.fonttype": "none",  # so that the browser sets the text, in any script
    "svg.hashsalt": "smgrid",
    "font.sans-serif": ["Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9.5,
    "text.color": INK,
    "axes.labelcolor": SOFT,
    "axes.edgecolor": "#aab3bc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebee",
    "xtick.color": "#aab3bc",
    "ytick.color": "#aab3bc",
    "xtick.labelcolor": SOFT,
    "ytick.labelcolor": SOFT,
    "legend.frameon": False,
    "legend.columnspacing": 1.3,
    "legend.handletextpad": 0.5,
    "legend.borderaxespad": 0.1,
}


Width = Literal["third", "half", "full"]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    uri: str  # the image itself, as a data URI
    width: Width
    kind: ClassVar[str] = "picture"


@contextmanager
def styled() -> Iterator[None]:
    """Make and save a figure within this, whatever the user's own matplotlibrc says."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def picture(
    title: str, caption: str, draw: Callable[[Axes], object], width: Width, inches_high: float
) -> Picture:
    image = BytesIO()
    with styled():
        figure = Figure(figsize=(_INCHES[width], inches_high), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    svg = re.sub(rb'(?<=href="data:image/png;base64,)[^"]+', _with_palette, image.getvalue())
    return Picture(title, caption, f"data:image/svg+xml;base64,{b64encode(svg).decode()}", width)


def _with_palette(encoded: re.Match[bytes]) -> bytes:
    """A bitmap of few colours, such as a map, at under half the size and with no loss."""
    bitmap = Image.open(BytesIO(b64decode(encoded[0]))).convert("RGBA")
    if bitmap.getcolors(256) is None:
        return encoded[0]
    colours, indices = np.unique(np.array(bitmap).view(np.uint32), return_inverse=True)
    small = Image.frombytes("P", bitmap.size, indices.astype(np.uint8).tobytes())
    small.putpalette(colours.tobytes(), "RGBA")
    small.save(png := BytesIO(), "png")
    return b64encode(png.getvalue())


def label(text: str, most: int = 28) -> str:
    """A user's text as a figure can hold it: short, and with nothing that SVG forbids."""
    text = "".join(char if char.isprintable() else " " for char in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def date_axis(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=4, maxticks=12)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def legend_above(axes: Axes, handles: list, columns: int = 7) -> None:
    labels = [handle.get_label() for handle in handles]
    axes.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1.01), ncols=columns)
