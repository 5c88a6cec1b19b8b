"""The colours, labels, date axis and legend that all figures share."""

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.transforms import offset_copy

INK, SOFT, BLANK = "#1c2833", "#55626e", "#e1e4e8"
FILL, RETRIEVAL, RAIN, STATION, LONG_GAP = "#17629b", "#d1495b", "#7fb2d9", "#d99100", "#eceef1"
METHODS = ("#6b7785", "#2a9d8f", FILL, "#9b5fa8", "#e08a1e", RETRIEVAL, "#7d8b2e", "#56b4e9")
_INCHES_A_KEY = 1.2  # the width of one entry of a legend


def label(text: str, most: int = 28) -> str:
    """Shorten a user's text for a figure, and remove the characters that SVG forbids."""
    text = "".join(char if char.isprintable() else " " for char in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def date_axis(axes: Axes) -> None:
    most = int(min(max(1.4 * inches_wide(axes), 7), 12))
    locator = AutoDateLocator(minticks=most // 3, maxticks=most)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def add_legend(axes: Axes, handles: list, columns: int = 7, below: bool = False) -> None:
    """A legend outside the axes, so that it hides no data."""
    place: dict = {"loc": "lower left", "bbox_to_anchor": (0, 1.01)}
    if below:  # on a user's axes, which may be narrow
        columns = max(min(columns, int(inches_wide(axes) / _INCHES_A_KEY)), 1)
        under_ticks = offset_copy(axes.transAxes, axes.figure.figure, y=-28, units="points")
        place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": under_ticks}
    legend = axes.legend(
        handles,
        [handle.get_label() for handle in handles],
        ncols=columns,
        frameon=False,
        columnspacing=1.3,
        handletextpad=0.5,
        borderaxespad=0.1,
        **place,
    )
    for text in legend.texts:
        text.set_parse_math(False)  # a name with dollar signs is not a formula
    if below and axes.figure.figure.get_layout_engine() is None:
        # No layout engine will make room for the legend, so take it from the axes.
        left, bottom, width, height = axes.get_position(original=True).bounds
        room = min(legend.get_window_extent().height / axes.figure.bbox.height, height / 2)
        axes.set_position((left, bottom + room, width, height - room))
        axes.set_in_layout(True)


def inches_wide(axes: Axes) -> float:
    return axes.bbox.width / axes.figure.dpi
