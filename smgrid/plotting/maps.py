"""Maps of one value for each pixel: cells for a grid, and dots for points."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_hex
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from smgrid.core.variables import LAYERS
from smgrid.grids.geometry import Geometry, Index, signed_longitude
from smgrid.plotting.outlines import STYLES, outlines
from smgrid.plotting.style import BLANK, FILL, RETRIEVAL, add_legend, label

_MOST_CELLS = 800  # along one side: a page shows no more
_MOST_VECTORS = 1500  # points of outlines; more are drawn as an image, which is smaller
COLOURS = dict.fromkeys((*LAYERS, "soil_moisture_smoothed", "truth"), "YlGnBu")
COLOURS |= dict.fromkeys(("soil_moisture_uncertainty", "rmse", "ubrmse"), "magma_r")
COLOURS |= {"precipitation": "Blues"}
_SHADES = 48  # few enough to compress well, and too many to see
# Each drought class, by its name in a file: its words, and a colour after the US Drought Monitor's.
_DROUGHT = {
    "no drought": ("no drought", "#d3e8f0"),
    "D0": ("D0 abnormally dry", "#ffff00"),
    "D1": ("D1 moderate", "#fcd37f"),
    "D2": ("D2 severe", "#ffaa00"),
    "D3": ("D3 extreme", "#e60000"),
    "D4": ("D4 exceptional", "#730000"),
}
_NO_CLASS = "#b4b9bf"  # darker than BLANK, which is too like the colour of no drought


@dataclass(frozen=True)
class Scale:
    """How values become colours. ``units`` is the label of the colour bar."""

    units: str
    colours: str | Colormap = "viridis"
    limits: tuple[float, float] | None = None  # or else the 2nd and 98th percentiles
    blank: str = BLANK  # the colour of no value


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """The 2nd and 98th percentiles, or the whole range if there are few values."""
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(known, (2, 98) if known.size >= 50 else (0, 100)))
    if low == high:  # as for rain, which is zero nearly everywhere
        low, high = float(known.min()), float(known.max())
    margin = 0 if high > low else 0.1 * abs(low) or 0.5
    return low - margin, high + margin


def draw_map(
    axes: Axes, geometry: Geometry, values: np.ndarray, scale: Scale, ring: Index | None = None
) -> ScalarMappable:
    """``values`` are on ``geometry.dims``. A ring marks one pixel."""
    colours = colormaps.get_cmap(scale.colours)
    colours = colours.resampled(min(colours.N, _SHADES)).with_extremes(bad=scale.blank)
    shading: dict = {"cmap": colours, "norm": Normalize(*(scale.limits or limits_of(values)))}
    east, north = _plane(geometry)
    drawn: ScalarMappable
    if geometry.gridded:
        cells = tuple(slice(None, None, -(-size // _MOST_CELLS)) for size in values.shape)
        drawn = axes.pcolormesh(
            east[cells], north[cells], values[cells], rasterized=True, shading="nearest", **shading
        )
    else:
        known, many = np.isfinite(values), values.size > 1000
        area = 0.1 * (72 * axes.bbox.width / axes.figure.dpi) ** 2  # of all dots, in points
        dots: dict = {"s": np.clip(area / values.size, 2, 60), "rasterized": many}
        axes.scatter(east[~known], north[~known], c=scale.blank, lw=0, **dots)
        edges: dict = {"edgecolors": "#00000055", "linewidths": 0 if many else 0.4}
        drawn = axes.scatter(east[known], north[known], c=values[known], **dots, **edges, **shading)
        axes.margins(0.06)
    if ring is not None:
        halo = [withStroke(linewidth=3.5, foreground="white")]
        look: dict = {"ms": 11, "mfc": "none", "mec": RETRIEVAL, "mew": 1.8, "path_effects": halo}
        axes.plot(east[ring], north[ring], "o", scalex=False, scaley=False, **look)
    _frame(axes, geometry)
    if geometry.located:
        _add_outlines(axes, geometry)
    return drawn


def _add_outlines(axes: Axes, geometry: Geometry) -> None:
    (west, east), (south, north) = sorted(axes.get_xlim()), sorted(axes.get_ylim())
    # The limits of a map of points widen later, to fill the axes.
    pad = 0 if geometry.gridded else max(east - west, north - south)
    grain = max(east - west, north - south, 1e-3) / 500
    for kind, lines in outlines(west - pad, south - pad, east + pad, north + pad, grain).items():
        colour, width = STYLES[kind]
        look: dict = {
            "colors": colour,
            "linewidths": width,
            "zorder": 1.5 if geometry.gridded else 0.5,
        }
        if lines:
            drawn = LineCollection(lines, rasterized=sum(map(len, lines)) > _MOST_VECTORS, **look)
            axes.add_collection(drawn, autolim=False)


def colour_bar(drawn: ScalarMappable, axes: Axes, values: np.ndarray, scale: Scale) -> None:
    """An end of the bar is pointed if some values lie beyond it."""
    low, high = drawn.get_clim()
    under, over = bool((values < low).any()), bool((values > high).any())
    extend = ("neither", "min", "max", "both")[under + 2 * over]
    pad = 0.03 if axes.figure.figure.get_constrained_layout() else 0.12  # to clear the ticks
    bar = axes.figure.colorbar(
        drawn, ax=axes, location="bottom", extend=extend, aspect=32, shrink=0.85, pad=pad
    )
    bar.set_label(label(scale.units, 60) or " ", labelpad=2, parse_math=False)
    bar.set_ticks(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if bar.solids:
        bar.solids.set_rasterized(True)  # or a browser shows seams between the shades
    bar.ax.spines["outline"].set_visible(False)


def draw_histogram(axes: Axes, values: np.ndarray, scale: Scale) -> None:
    """In place of a map, for points that have no positions."""
    axes.hist(values[np.isfinite(values)], 20, color=FILL)
    axes.set(xlabel=label(scale.units, 50), ylabel="pixels")


def draw_classes(axes: Axes, geometry: Geometry, values: np.ndarray, names: dict[int, str]) -> None:
    """A map of codes, such as a status, with a legend of the ``names`` of the codes."""
    if _are_drought_classes(names):
        draw_drought(axes, geometry, values)
        add_legend(axes, drought_keys(), 3, below=True)
        return
    positions = np.full(values.shape, np.nan)
    for position, code in enumerate(names):
        positions[values == code] = position
    colours = [colour for _, colour in class_keys(names).values()] or [BLANK]
    draw_map(
        axes, geometry, positions, Scale("", ListedColormap(colours), (-0.5, len(colours) - 0.5))
    )
    keys = [
        Patch(color=colour, label=name)
        for name, colour in zip(names.values(), colours, strict=False)
    ]
    add_legend(axes, keys, 2, below=True)


def class_keys(names: dict[int, str]) -> dict[int, tuple[str, str]]:
    """The words and the colour of each code."""
    if _are_drought_classes(names):
        return dict(enumerate(_DROUGHT.values(), -1))
    colours = (to_hex(colormaps["tab20"]((2 * i + i // 10) % 20)) for i in range(len(names)))
    return dict(zip(names, zip(names.values(), colours, strict=True), strict=True))


def _are_drought_classes(names: dict[int, str]) -> bool:
    known = enumerate(_DROUGHT, -1)
    return names.get(-2) == "unknown" or any(names.get(code) == name for code, name in known)


def draw_drought(axes: Axes, geometry: Geometry, classes: np.ndarray) -> None:
    """A map of drought classes, from -1 for none to 4 for D4. A lower code is unknown."""
    colours = ListedColormap([colour for _, colour in _DROUGHT.values()])
    scale = Scale("", colours, (-1.5, 4.5), _NO_CLASS)
    draw_map(axes, geometry, np.where(classes >= -1, classes, np.nan), scale)


def drought_keys() -> list[Patch]:
    """The legend of ``draw_drought``. It has every class, so that maps can be compared."""
    keys = [*_DROUGHT.values(), ("unknown", _NO_CLASS)]
    return [Patch(color=colour, label=text) for text, colour in keys]


def height_over_width(geometry: Geometry) -> float:
    """The shape of a map, kept within what looks well."""
    if not geometry.located and not geometry.gridded:
        return 0.5
    width, height = (np.nanmax(each) - np.nanmin(each) for each in _plane(geometry))
    return float(np.clip(_stretch(geometry) * height / max(width, 1e-6), 0.45, 0.95))


def _plane(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Where each pixel is drawn, across and up."""
    if geometry.located:
        return geometry.continuous_lon, geometry.lat
    rows, columns = np.indices(geometry.shape)
    return columns, rows


def _stretch(geometry: Geometry) -> float:
    """How much longer a degree of latitude is than one of longitude."""
    return 1 / max(np.cos(np.radians(np.nanmean(geometry.lat))), 0.2) if geometry.located else 1


def _frame(axes: Axes, geometry: Geometry) -> None:
    axes.set_aspect(_stretch(geometry), adjustable="box" if geometry.gridded else "datalim")
    axes.spines[:].set_visible(not geometry.gridded)
    axes.tick_params(labelsize=8.5, length=2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if geometry.located:
        axes.xaxis.set_major_formatter(lambda lon, _: _degrees(float(signed_longitude(lon)), "WE"))
        axes.yaxis.set_major_formatter(lambda lat, _: _degrees(lat, "SN"))
    else:
        axes.set(xlabel=geometry.dims[1], ylabel=geometry.dims[0])


def _degrees(value: float, sides: str) -> str:
    return f"{round(abs(value), 4):g}°{sides[int(value >= 0)]}"
