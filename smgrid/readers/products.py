"""Known products: how each is recognised, and what its variables and times mean."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from smgrid.core.errors import SmgridError
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import MEASURED
from smgrid.readers.formats.imerg import version_of
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import Kind

_FLAG_FILL = 65534  # its lowest bit is clear, so it would pass as recommended


def _any_bit(*bits: int) -> Callable[[np.ndarray], np.ndarray]:
    mask = sum(1 << bit for bit in bits)

    def failed(flags: np.ndarray) -> np.ndarray:
        if flags.dtype.kind == "f":  # as xarray saves them
            flags = np.nan_to_num(flags, nan=_FLAG_FILL).astype(np.uint16)
        return (flags & mask != 0) | (flags == _FLAG_FILL)

    return failed


def _not_below(limit: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: ~((values >= 0) & (values < np.float32(limit)))  # unknown fails too


# For each level, its rules in order: what they remove, the field, and the test of failure.
RULES: dict[str, list[tuple[str, str, Callable[[np.ndarray], np.ndarray]]]] = {
    "paper": [
        ("retrieval not attempted or failed", "retrieval_qual_flag", _any_bit(1, 2)),
        ("vegetation water of 7 kg m-2 or more", "vegetation_water_content", _not_below(7)),
        ("open water of 1% or more", "static_water_body_fraction", _not_below(0.01)),
        ("snow, ice or frozen ground", "surface_flag", _any_bit(5, 6, 8)),
    ],
    "recommended": [("not recommended", "retrieval_qual_flag", _any_bit(0))],
    "all": [],
}


def check_quality(quality: str) -> None:
    if quality not in RULES:
        raise SmgridError(f"There is no quality {quality!r}; choose from {', '.join(RULES)}.")


# What it removes, the variable that it reads, and the test of failure. Unknown fails.
Rule = tuple[str, str, Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Product:
    name: str
    kind: Kind
    marks: tuple[str, ...]  # a file with all these variables is this product
    gives: Mapping[str, tuple[str, ...]]  # by canonical variable; the first name found is used
    units: Mapping[str, str] = field(default_factory=dict)  # where a file states none
    meanings: Mapping[str, str] = field(default_factory=dict)  # where its units say too little
    rules: Mapping[str, list[Rule]] = field(default_factory=dict)  # by quality
    acquired: tuple[str, str, str] | None = None  # the true time, its units, seconds to add
    title: str = ""  # a word that its global attributes must hold too
    step: int = 0  # seconds: a total ends at its stamp, but a DAY is the day that holds it

    def rules_for(self, quality: str, held: Collection[str]) -> list[Rule]:
        for _, name, _ in (rules := self.rules.get(quality, [])):
            if name not in held:
                raise UnusableError(
                    f"it lacks {name}, which quality {quality!r} needs; choose another --quality"
                )
        return rules

    def acquired_in(self, held: Collection[str]) -> tuple[str, str, str] | None:
        """``acquired``, if a file with these variables has it."""
        return self.acquired if self.acquired and {*self.acquired[::2]} <= {"", *held} else None


def _unless(*good: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda flags: ~np.isin(flags, good)


def _screened(*rules: Rule) -> dict[str, list[Rule]]:
    return {"paper": list(rules), "recommended": list(rules)}


_ASCAT: list[Rule] = [
    ("processing failed", "proc_flag", _unless(0)),
    ("frozen, melting or ice", "ssf", _unless(0, 1)),
]
_LAYERS = {"0_10": 100, "10_40": 300, "40_100": 600, "100_200": 1000}
_ERA5 = {"soil_moisture": ("swvl1",), "precipitation": ("tp",), "air_temperature": ("t2m",)}
_ERA5_UNITS = {f"swvl{layer}": "m3 m-3" for layer in range(1, 5)} | {"t2m": "K"}
_EITHER_TP = {"tp": "m, either since 00 UTC or in each interval"}

PRODUCTS = (
    Product(
        "SMAP L3",
        "satellite",
        marks=("soil_moisture", "retrieval_qual_flag"),
        gives={"soil_moisture": ("soil_moisture",)},
        units={"soil_moisture": "m3 m-3"},
        rules=RULES,
        acquired=("tb_time_seconds", "seconds since 2000-01-01 12:00:00", ""),
    ),
    Product(
        "SMOS-IC",
        "satellite",
        marks=("Soil_Moisture", "Quality_Flag"),
        gives={"soil_moisture": ("Soil_Moisture",)},
        units={"Soil_Moisture": "m3 m-3"},
        rules=_screened(("not recommended", "Quality_Flag", _unless(0))),
        acquired=("Days", "days since 2000-01-01", "UTC_Seconds"),
    ),
    Product(
        "ASCAT",
        "satellite",
        marks=("sm", "ssf", "proc_flag"),
        gives={"degree_of_saturation": ("sm",)},
        units={"sm": "%"},
        rules={
            "paper": _ASCAT,
            "recommended": [*_ASCAT, ("low confidence", "conf_flag", _unless(0))],
        },
    ),
    Product(
        "ESA CCI or C3S",
        "satellite",
        marks=("sm", "flag", "t0"),
        # The active record alone is in percent of saturation: its units tell which this is.
        gives={"soil_moisture": ("sm",), "degree_of_saturation": ("sm",)},
        units={"sm": "m3 m-3"},
        rules=_screened(("flagged", "flag", _unless(0))),
        acquired=("t0", "days since 1970-01-01", ""),
    ),
    Product(
        "GLDAS Noah",
        "model",
        marks=("SoilMoi0_10cm_inst",),
        gives={
            "soil_moisture": ("SoilMoi0_10cm_inst",),
            "precipitation": ("Rainf_f_tavg", "Rainf_tavg"),
            "air_temperature": ("Tair_f_inst",),
        },
        units={"Rainf_f_tavg": "kg m-2 s-1", "Rainf_tavg": "kg m-2 s-1", "Tair_f_inst": "K"},
        meanings={f"SoilMoi{name}cm_inst": f"mm/{mm}mm" for name, mm in _LAYERS.items()},
        step=3 * HOUR,
    ),
    Product(
        "ERA5-Land",
        "model",
        marks=("swvl1",),
        gives=_ERA5,
        units=_ERA5_UNITS,
        meanings={"tp": "m since 00 UTC"},
        title="era5-land",
        step=HOUR,
    ),
    # Plain ERA5 has the same names but hourly amounts, so with no title the user must say.
    Product(
        "ERA5 or ERA5-Land",
        "model",
        marks=("swvl1",),
        gives=_ERA5,
        units=_ERA5_UNITS,
        meanings=_EITHER_TP,
        step=HOUR,
    ),
)
# Any other file gives what it holds under smgrid's own names, or what the user names.
OTHER = Product(
    "CF time series",
    "satellite",
    marks=(),
    gives={name: (name,) for name in MEASURED},
    meanings=_EITHER_TP,  # ERA5's rain, on its own
)


def recognise(names: Collection[str], title: str) -> Product:
    title = re.sub(r"era5[ _]?land", "era5-land", title.lower())
    known = (p for p in PRODUCTS if set(p.marks) <= set(names) and p.title in title)
    return next(known, OTHER)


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
_GLDAS, _ERA5_GRID = _series("GLDAS Noah"), ("tp", "t2m", "swvl1", "swvl2", "swvl3", "swvl4")

GRIDDED = (
    Gridded(_IMERG, title=r"3B-DAY", version=version_of, counted=48),
    Gridded(_series("ERA5-Land"), _ERA5_GRID, cell=0.1, title=r"era5.?land"),
    Gridded(_series("ERA5 or ERA5-Land"), _ERA5_GRID, title=r"\becmf\b|grib_to_netcdf"),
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


def recognise_grid(names: Collection[str], words: str, cell: float | None) -> Gridded:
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
