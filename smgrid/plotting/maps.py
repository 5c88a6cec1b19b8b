"""A value for each pixel: cells for a grid, dots for points, a histogram if they are nowhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from smgrid.plotting.style import BLANK, FILL, RETRIEVAL, Picture, Width, label, picture
from smgrid.writers.places import Index, Places

_MOST_CELLS = 800  # along one side: a page shows no more
_MOST_IN_A_THIRD = 300  # columns; a finer map gets half the page
_SHADES = 48  # few enough to compress well, and too many to see


@dataclass(frozen=True)
class Scale:
    units: str
    colours: str = "viridis"
    limits: tuple[float, float] | None = None  # or else the 2nd and 98th percentiles


def limits_of(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(known, (2, 98) if known.size >= 50 else (0, 100)))
    margin = 0 if high > low else 0.1 * abs(low) or 0.5
    return low - margin, high + margin


def map_picture(
    title: str,
    caption: str,
    places: Places,
    values: np.ndarray,
    scale: Scale,
    width: Width = "third",
    ring: Index | None = None,
) -> Picture:
    def draw(axes: Axes) -> None:
        if not places.located and not places.gridded:
            axes.hist(values[np.isfinite(values)], 20, color=FILL)
            axes.set(xlabel=label(scale.units, 50), ylabel="pixels")
            return
        colour_bar(draw_map(axes, places, values, scale, ring), [axes], values, scale)

    if width == "third" and places.gridded and values.shape[1] > _MOST_IN_A_THIRD:
        width = "half"
    inches = {"third": 3.0, "half": 4.8, "full": 10.5}[width]
    return picture(title, caption, draw, width, inches * _shape(places) + 0.9)


def draw_map(
    axes: Axes, places: Places, values: np.ndarray, scale: Scale, ring: Index | None = None
) -> ScalarMappable:
    colours = colormaps[scale.colours].resampled(_SHADES).with_extremes(bad=BLANK)
    shading: dict = {"cmap": colours, "norm": Normalize(*(scale.limits or limits_of(values)))}
    east, north = _plane(places)
    drawn: ScalarMappable
    if places.gridded:
        cells = tuple(slice(None, None, -(-size // _MOST_CELLS)) for size in values.shape)
        drawn = axes.pcolormesh(
            east[cells], north[cells], values[cells], rasterized=True, shading="nearest", **shading
        )
    else:
        known, many = np.isfinite(values), values.size > 1000
        area = 0.1 * (72 * axes.bbox.width / axes.figure.dpi) ** 2  # of all dots, in points
        dots: dict = {"s": np.clip(area / values.size, 2, 60), "rasterized": many}
        axes.scatter(east[~known], north[~known], c=BLANK, lw=0, **dots)
        edges: dict = {"edgecolors": "#00000055", "linewidths": 0 if many else 0.4}
        drawn = axes.scatter(east[known], north[known], c=values[known], **dots, **edges, **shading)
        axes.margins(0.06)
    if ring is not None:
        halo = [withStroke(linewidth=3.5, foreground="white")]
        look: dict = {"ms": 11, "mfc": "none", "mec": RETRIEVAL, "mew": 1.8, "path_effects": halo}
        axes.plot(east[ring], north[ring], "o", scalex=False, scaley=False, **look)
    _frame(axes, places)
    return drawn


def colour_bar(
    drawn: ScalarMappable, beside: Sequence[Axes], values: np.ndarray, scale: Scale
) -> None:
    """Pointed at an end beyond which there are values."""
    low, high = drawn.get_clim()
    under, over = bool((values < low).any()), bool((values > high).any())
    extend = ("neither", "min", "max", "both")[under + 2 * over]
    bar = beside[0].figure.colorbar(
        drawn, ax=beside, location="bottom", extend=extend, aspect=32, shrink=0.85, pad=0.03
    )
    bar.set_label(label(scale.units, 50) or " ", labelpad=2)
    bar.set_ticks(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if bar.solids:
        bar.solids.set_rasterized(True)  # or a browser shows seams between the shades
    bar.ax.spines["outline"].set_visible(False)


def _plane(places: Places) -> tuple[np.ndarray, np.ndarray]:
    if not places.located:
        positions = np.indices(places.lat.shape)
        return positions[1], positions[0]
    # A region across the date line is drawn in one piece.
    lon, turned = places.lon, places.lon % 360
    return (turned if _span(turned) < _span(lon) - 1 else lon), places.lat


def _span(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _stretch(places: Places) -> float:
    """How much longer a degree of latitude is than one of longitude."""
    return 1 / max(np.cos(np.radians(np.nanmean(places.lat))), 0.2) if places.located else 1


def _shape(places: Places) -> float:
    """Height over width, within what looks well."""
    if not places.located and not places.gridded:
        return 0.5
    east, north = _plane(places)
    return float(np.clip(_stretch(places) * _span(north) / max(_span(east), 1e-6), 0.45, 0.95))


def _frame(axes: Axes, places: Places) -> None:
    axes.set_aspect(_stretch(places), adjustable="box" if places.gridded else "datalim")
    axes.spines[:].set_visible(not places.gridded)
    axes.tick_params(labelsize=8.5, length=2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if places.located:
        axes.xaxis.set_major_formatter(lambda lon, _: _degrees((lon + 180) % 360 - 180, "WE"))
        axes.yaxis.set_major_formatter(lambda lat, _: _degrees(lat, "SN"))


def _degrees(value: float, sides: str) -> str:
    return f"{round(abs(value), 4):g}°{sides[int(value >= 0)]}"
