"""Draw a figure in the report's style, and embed it in the page as SVG."""

import re
import warnings
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from smgrid.grids.geometry import Geometry, Index
from smgrid.plotting.maps import Scale, colour_bar, draw_histogram, draw_map, height_over_width
from smgrid.plotting.scores import MOST_DOTS, draw_boxes
from smgrid.plotting.style import INK, METHODS, SOFT
from smgrid.reporting.page import Picture, Width

_INCHES = {"third": 3.5, "half": 5.4, "full": 11.2}
_MOST_IN_A_THIRD = 300  # columns; a finer map gets half the page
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
}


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


def map_picture(
    title: str,
    caption: str,
    geometry: Geometry,
    values: np.ndarray,
    scale: Scale,
    width: Width = "third",
    ring: Index | None = None,
) -> Picture:
    """A map with a colour bar, or a histogram if the points have no positions."""

    def draw(axes: Axes) -> None:
        if geometry.located or geometry.gridded:
            colour_bar(draw_map(axes, geometry, values, scale, ring), axes, values, scale)
        else:
            draw_histogram(axes, values, scale)

    if width == "third" and geometry.gridded and values.shape[1] > _MOST_IN_A_THIRD:
        width = "half"
    inches = {"third": 3.0, "half": 4.8, "full": 10.5}[width]
    return picture(title, caption, draw, width, inches * height_over_width(geometry) + 0.9)


def box_picture(
    title: str,
    caption: str,
    scores: dict[str, np.ndarray],
    units: str,
    colours: Sequence[str] = METHODS,
) -> Picture:
    if any(np.isfinite(values).sum() > MOST_DOTS for values in scores.values()):
        caption += f" A box of over {MOST_DOTS} values shows dots for its outliers only."
    draw = partial(draw_boxes, scores=scores, units=units, colours=colours)
    return picture(title, caption, draw, "third", 0.7 + 0.42 * len(scores))


def _with_palette(encoded: re.Match[bytes]) -> bytes:
    """Store a bitmap of few colours, such as a map, with a palette. This halves its size."""
    bitmap = Image.open(BytesIO(b64decode(encoded[0]))).convert("RGBA")
    if bitmap.getcolors(256) is None:
        return encoded[0]
    colours, indices = np.unique(np.array(bitmap).view(np.uint32), return_inverse=True)
    small = Image.frombytes("P", bitmap.size, indices.astype(np.uint8).tobytes())
    small.putpalette(colours.tobytes(), "RGBA")
    small.save(png := BytesIO(), "png")
    return b64encode(png.getvalue())
