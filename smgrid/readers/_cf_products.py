"""Gridded products in NetCDF: how each is known, and what its times mean."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from smgrid.grids._slots import DAY, HOUR
from smgrid.readers._products import OTHER, PRODUCTS, Product
from smgrid.readers.formats._imerg import version_of


@dataclass(frozen=True)
class Gridded:
    product: Product  # its variables, units and quality rules
    signs: tuple[str, ...] = ()  # it is known by all the variables in any one of these,
    cell: float | None = None  # if its cells are this many degrees;
    title: str = ""  # or by one of its variables, and this pattern in its name or attributes
    edition: str = ""  # a pattern for what must not be mixed
    version: Callable[[str], tuple[str, tuple[int, ...]]] | None = None  # for what may
    counted: int = 0  # how many pieces make a whole total, which <name>_cnt counts


def _series(name: str) -> Product:
    return next(product for product in PRODUCTS if product.name == name)


_IMERG = Product(
    "IMERG daily", "model", (), {"precipitation": ("precipitation", "precipitationCal")}, step=DAY
)
_NLDAS = Product(
    "NLDAS-2",
    "model",
    (),
    {"precipitation": ("Rainf", "APCP"), "air_temperature": ("Tair", "TMP")},
    step=HOUR,
)
_DAYMET = Product(
    "Daymet",
    "model",
    (),
    {
        "precipitation": ("prcp",),
        "maximum_air_temperature": ("tmax",),
        "minimum_air_temperature": ("tmin",),
    },
    step=DAY,
)
_BANDS = ("soil_moisture_c1", "soil_moisture_c2", "soil_moisture_x")
_LPRM = Product(
    "AMSR LPRM",
    "satellite",
    (),
    {"soil_moisture": ("soil_moisture_c1", "soil_moisture_c")},  # 6.9 GHz, of AMSR2 and AMSR-E
    meanings=dict.fromkeys((*_BANDS, "soil_moisture_c"), "vol%"),
    acquired=("scantime", "seconds since 1993-01-01", ""),
)
_GLEAM_NAMES = ("SMsurf", "SMs", "SMroot", "SMrz")
_GLEAM = Product(
    "GLEAM",
    "model",
    (),
    {"soil_moisture": _GLEAM_NAMES[:2]},
    dict.fromkeys(_GLEAM_NAMES, "m3 m-3"),
    step=DAY,
)
_GLDAS, _ERA5 = _series("GLDAS Noah"), ("tp", "t2m", "swvl1", "swvl2", "swvl3", "swvl4")

GRIDDED = (
    Gridded(_IMERG, title=r"3B-DAY", version=version_of, counted=48),
    Gridded(_series("ERA5-Land"), _ERA5, cell=0.1, title=r"era5.?land"),
    Gridded(_series("ERA5 or ERA5-Land"), _ERA5, title=r"\becmf\b|grib_to_netcdf"),
    Gridded(_NLDAS, ("Rainf", "Tair", "APCP", "TMP"), cell=0.125, title="nldas_for"),
    Gridded(_GLDAS, (*_GLDAS.units, *_GLDAS.meanings), title="gldas"),
    Gridded(_DAYMET, ("prcp lambert_conformal_conic",), title="daymet"),
    Gridded(
        _series("ESA CCI or C3S"),
        ("sm flag t0",),
        title=r"(esacci|c3s)-soilmoisture",
        edition=r"-(ACTIVE|PASSIVE|COMBINED)-\S*?-f?(v\d+\.\d+)",
    ),
    Gridded(_LPRM, tuple(f"{band} scantime" for band in _BANDS), title="lprm-amsr"),
    Gridded(_series("SMOS-IC"), ("Soil_Moisture Days UTC_Seconds",)),
    Gridded(_GLEAM, _GLEAM_NAMES, title="gleam", edition=r"GLEAM_(v\d+\.\d+[a-z]?)"),
)
ANY_GRID = Gridded(replace(OTHER, name="CF grid", gives={**OTHER.gives, "porosity": ("porosity",)}))


def recognise(names: Collection[str], words: str, cell: float | None) -> Gridded:
    """``words`` are the file's name and attributes; ``cell`` is None if it cannot be told."""
    for each in GRIDDED:
        product = each.product
        fits = each.cell is None or cell is None or abs(cell / each.cell - 1) < 0.02
        own = {*product.units, *product.meanings}.union(*product.gives.values())
        if fits and any(set(sign.split()) <= set(names) for sign in each.signs):
            return each
        if _titled(each, words) and own & set(names):
            return each
    return ANY_GRID


def is_of_a_known_family(words: str) -> bool:
    return any(_titled(each, words) for each in GRIDDED)


def _titled(each: Gridded, words: str) -> bool:
    return bool(each.title and re.search(each.title, words, re.IGNORECASE))
