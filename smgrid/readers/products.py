"""Known products: how each is recognised, and what its variables, flags and times mean.

One entry serves a product's grids, its time series and its tables. To add a product in NetCDF,
Zarr or a table, write a ``Product`` and list it in ``PRODUCTS``. Those that are only tables go on
in ``smgrid.readers.dialects``.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Literal, TypeVar

import numpy as np

from smgrid.core.errors import SmgridError, option
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import MEASURED
from smgrid.readers.formats.imerg import version_of
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import Kind

_FLAG_FILL = 65534  # its lowest bit is clear, so it would pass as recommended

_Said = TypeVar("_Said")
USUAL = "(usual)"  # among a dialect's names for a column, those that any table may have
ERA5_LAYERS = ((0.0, 0.07), (0.07, 0.28), (0.28, 1.0), (1.0, 2.89))  # m

FlagTest = Callable[[np.ndarray], np.ndarray]  # which flags fail; a missing flag fails too
Rule = tuple[str, str, FlagTest]  # what it removes, the variable that it reads, and its test


@dataclass(frozen=True)
class Product:
    """A product, or a dialect of tables.

    A table's columns are named in lower case, with ``_`` for spaces and punctuation, and without
    what they have in brackets. ``*`` stands for any letters: ``swc_*`` names ``SWC_1_1 (%)``.
    ``|`` stands between names that are equally good. Each column of soil moisture is a location.
    """

    name: str
    kind: Kind
    # For each of smgrid's variables, the product's names for it. The first that a file has is
    # used. A table may name its time, site, lat and lon too, and join columns: ``day+hour``.
    gives: Mapping[str, tuple[str, ...]]
    _: KW_ONLY

    # How it is recognised. Each text lists names, and a file must have all those of one text.
    grid: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    table: tuple[str, ...] = ()
    # A grid or a table is also recognised by one of the product's names with this pattern in its
    # file name or attributes, or in the lines above its header.
    title: str = ""
    # The degrees of a cell, which a grid must have. A series must have the title in its place.
    cell: float | None = None
    cell_height: float | None = None  # if its cells are not square

    # What its values mean, by the product's own names.
    units: Mapping[str, str] = field(default_factory=dict)  # where a file states none
    meanings: Mapping[str, str] = field(default_factory=dict)  # where a file's units say too little
    rules: Mapping[str, list[Rule]] = field(default_factory=dict)  # for soil moisture, by quality

    # What its times mean. See ``smgrid.readers.intervals``.
    step: int = 0  # the seconds that each value covers, if that is fixed
    # What a stamp marks. A grid needs ``step`` too, and only a grid can have "middle".
    stamp: Literal["end", "start", "middle", "date"] = "end"
    acquired: tuple[str, str, str] | None = None  # the true time, its units, and seconds to add

    # For grids.
    period: Literal["", "month", "dekad"] = ""  # in place of ``step``, if it follows the calendar
    day_begins: int = 0  # the seconds after 00 UTC at which a "date", or a raster's, begins
    named_time: str = ""  # a pattern for the digits of the stamp, for files with no time axis
    grain: int = 1  # the seconds to which its stamps are rounded
    era5: bool = False  # whether it has ERA5's daily and monthly editions
    edition: str = ""  # a pattern for the editions that must not be mixed
    version: Callable[[str], tuple[str, tuple[int, ...]]] | None = None  # for those that may be
    counted: int = 0  # how many pieces make a whole total, where <name>_cnt counts them
    # Whether an earlier release read it as a grid of no known product. Such a cube goes on so.
    once_unknown: bool = False

    # For GeoTIFF and BIL: a pattern for the file's name, less its suffix. Its groups are any of
    # Y, m, d, j, H and M for the date, part (of a month), layer, stage and overpass.
    raster: str = ""

    # For tables.
    fills: tuple[float, ...] = ()  # missing values, beside the usual ones such as -9999
    clock: str = ""  # the zone and the form of dates, in the user's words: "day-first,UTC+1"
    # Whether the times are local, so that the user must give a zone; or the words that say so.
    local_time: bool | str = False
    # Local times whose zone follows from the longitude: to the minute, or to the whole hour.
    zone: Literal["", "solar", "meridian"] = ""
    # From the lines above the header, any of "site", "lat", "lon", "clock" and "offset" (from UTC).
    # What holds for the site 3 alone is under "lat of 3", and a guess at the hours in "likely".
    preamble: Callable[[str], Mapping[str, str]] | None = None
    # These two are given the lines above the header. The first puts the names in the usual form,
    # "name (units)". The second gives the entry for one file, from the names in lower case.
    rename: Callable[[list[str], str], list[str]] | None = None
    adapt: "Callable[[Product, list[str], str], Product] | None" = None
    nameless: tuple[str, str] | None = None  # with no header: a pattern for a row, and the names
    sheets: str = ""  # a pattern for the sheets of a workbook that make up one table
    column_site: str = ""  # a pattern for the site at the start of a column's name
    depths: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # m, if not in the name
    passes: Mapping[str, int] = field(default_factory=dict)  # columns for an hour of solar time
    instants: str = ""  # columns that are for a date's 00:00, and are not the day's mean
    unclear: Mapping[str, str] = field(default_factory=dict)  # why the user must give the units
    may_run: str = ""  # rain that some files have as a total since 00 UTC, under the same name

    def rules_for(self, quality: str, held: Collection[str]) -> list[Rule]:
        for _, name, _ in (rules := self.rules.get(quality, [])):
            if not _has(held, name):
                raise UnusableError(
                    f"it lacks {name}, which quality {quality!r} needs; choose another "
                    + option("quality")
                )
        return rules

    def acquired_in(self, held: Collection[str]) -> tuple[str, str, str] | None:
        """``acquired``, if a file with these variables has it."""
        return self.acquired if self.acquired and {*self.acquired[::2]} <= {"", *held} else None

    def is_titled(self, words: str) -> bool:
        return bool(self.title and re.search(self.title, words, re.IGNORECASE))


def any_bit(*bits: int) -> FlagTest:
    mask = sum(1 << bit for bit in bits)

    def failed(flags: np.ndarray) -> np.ndarray:
        if flags.dtype.kind == "f":  # as xarray saves them
            flags = np.nan_to_num(flags, nan=_FLAG_FILL).astype(np.uint16)
        return (flags & mask != 0) | (flags == _FLAG_FILL)

    return failed


def unless(*good: int | str) -> FlagTest:
    return lambda flags: ~np.isin(flags, good)


def not_below(limit: float) -> FlagTest:
    return lambda values: ~((values >= 0) & (values < np.float32(limit)))


def unless_all(*rules: Rule) -> dict[str, list[Rule]]:
    """The same rules for every quality but ``all``."""
    return {"paper": list(rules), "recommended": list(rules)}


# SMAP's rules, in order, for each quality that there is.
SMAP_RULES: dict[str, list[Rule]] = {
    "paper": [
        ("retrieval not attempted or failed", "retrieval_qual_flag", any_bit(1, 2)),
        ("vegetation water of 7 kg m-2 or more", "vegetation_water_content", not_below(7)),
        ("open water of 1% or more", "static_water_body_fraction", not_below(0.01)),
        ("snow, ice or frozen ground", "surface_flag", any_bit(5, 6, 8)),
    ],
    "recommended": [("not recommended", "retrieval_qual_flag", any_bit(0))],
    "all": [],
}
_ASCAT_RULES: list[Rule] = [
    ("processing failed", "proc_flag", unless(0)),
    ("frozen, melting or ice", "ssf", unless(0, 1)),
]
_GLDAS_UNITS = {"Rainf_f_tavg": "kg m-2 s-1", "Rainf_tavg": "kg m-2 s-1", "Tair_f_inst": "K"}
_GLDAS_LAYERS = {
    f"SoilMoi{name}cm_inst": f"mm/{mm}mm"
    for name, mm in {"0_10": 100, "10_40": 300, "40_100": 600, "100_200": 1000}.items()
}
_LPRM_BANDS = ("soil_moisture_c1", "soil_moisture_c2", "soil_moisture_x")
_GLEAM_NAMES = ("SMsurf", "SMs", "SMroot", "SMrz")
_CCI_EDITION = r"-(ACTIVE|PASSIVE|COMBINED)-\S*?-f?(v\d+\.\d+)"
_EITHER_TP = {"tp": "m, either since 00 UTC or in each interval"}
# Plain ERA5 has ERA5-Land's names but hourly amounts of rain, so the user must say which it is.
_ERA5 = Product(
    "ERA5 or ERA5-Land",
    "model",
    {"soil_moisture": ("swvl1",), "precipitation": ("tp",), "air_temperature": ("t2m",)},
    grid=("tp", "t2m", "swvl1", "swvl2", "swvl3", "swvl4"),
    series=("swvl1", *(f"valid_time {n}" for n in ("tp", "t2m", "swvl2", "swvl3", "swvl4"))),
    title=r"\becmf\b|grib_to_netcdf",
    units={f"swvl{layer}": "m3 m-3" for layer in range(1, 5)} | {"t2m": "K"},
    meanings=_EITHER_TP,
    step=HOUR,
    era5=True,
)
_L4_NAMES = tuple(
    group + name
    for name, own in {"sm_surface": "Geophysical", "sm_surface_analysis": "Analysis"}.items()
    for group in ("", f"{own}_Data_")  # OPeNDAP and AppEEARS put the group in the name
)
_SMAP_L4 = Product(
    "SMAP L4 geophysical",
    "model",
    {"soil_moisture": _L4_NAMES[:2]},
    grid=("sm_surface cell_lat", "sm_surface cell_row", _L4_NAMES[1]),
    title=r"L4_SM[_ ](gph|geophys)|SPL4SMGP",
    units=dict.fromkeys((*_L4_NAMES[:2], "sm_rootzone", "sm_profile"), "m3 m-3"),
    step=3 * HOUR,
    stamp="middle",
    named_time=r"L4_SM_(?:gph|aup)_(\d{8})T(\d{6})",
    grain=HOUR // 2,  # the epoch in its units is 64 s early
    once_unknown=True,
)
_TRMM = Product(
    "TRMM 3B42",
    "model",
    {"precipitation": ("precipitation", "pcp")},
    title=r"3B42(RT)?[._]\d{8}|AlgorithmID=3B42(RT)?;|3B42.{0,4}3-?hour",
    cell=0.25,
    units={"precipitation": "mm/hr", "pcp": "mm/hr"},
    step=3 * HOUR,
    stamp="middle",
    named_time=r"3B42(?:RT)?\.(\d{8})\.?(\d\d)\.",
    edition=r"3B42(RT)",
    once_unknown=True,
)
_C3S_MEANS = Product(
    "C3S monthly",
    "model",  # a mean stands for all of its period, unlike a retrieval
    {"soil_moisture": ("sm",), "degree_of_saturation": ("sm",)},
    title=r"(?s)-soilmoisture\S*-MONTHLY-|C3S Surface.* P1M\b",
    units={"sm": "m3 m-3"},
    period="month",
    edition=_CCI_EDITION,
)
_APPEEARS_DAY = r"_(?:doy)?(?P<Y>\d{4})(?:(?<=doy\d{4})(?P<j>\d{3})|(?P<m>\d\d)(?P<d>\d\d))"

# The first that fits a file is taken.
PRODUCTS = [
    Product(
        "IMERG daily",
        "model",
        {"precipitation": ("precipitation", "precipitationCal")},
        title=r"3B-DAY",
        cell=0.1,
        step=DAY,
        stamp="date",
        version=version_of,
        counted=48,
        named_time=r"3IMERG\.(\d{8})-S",
    ),
    replace(
        _TRMM,
        name="TRMM 3B42 daily",
        gives={"precipitation": ("precipitation",)},
        title=r"3B42(RT)?.{0,4}daily",
        units={"precipitation": "mm"},
        step=DAY,
        stamp="date",
        day_begins=3 * HOUR // 2,  # it sums the granules of 03 UTC to the next 00 UTC
        named_time=r"3B42(?:RT)?_Daily\.(\d{8})",
        counted=8,
    ),
    _TRMM,
    _SMAP_L4,
    replace(
        _SMAP_L4,
        name="SMAP L4 analysis",
        gives={"soil_moisture": _L4_NAMES[2:]},
        grid=(*_L4_NAMES[2:], "sm_rootzone_analysis", "sm_profile_analysis"),
        title=r"L4_SM[_ ](aup|analysis)|SPL4SMAU",
        units=dict.fromkeys((*_L4_NAMES[2:], "sm_surface_forecast"), "m3 m-3"),
    ),
    Product(
        "gridMET",
        "model",
        {
            "precipitation": ("precipitation_amount",),
            "maximum_air_temperature": ("tmmx", "daily_maximum_temperature"),
            "minimum_air_temperature": ("tmmn", "daily_minimum_temperature"),
        },
        grid=("precipitation_amount day",),
        title=r"abatzoglou|gridmet|UofIMETDATA",
        cell=1 / 24,
        units={"precipitation_amount": "mm"},
        step=DAY,
        stamp="date",
        day_begins=7 * HOUR,  # midnight, Mountain Standard Time
        once_unknown=True,
    ),
    Product(
        "SMAP L3",
        "satellite",
        {"soil_moisture": ("soil_moisture",)},
        series=("soil_moisture retrieval_qual_flag",),
        units={"soil_moisture": "m3 m-3"},
        rules=SMAP_RULES,
        acquired=("tb_time_seconds", "seconds since 2000-01-01 12:00:00", ""),
    ),
    Product(
        "ASCAT",
        "satellite",
        {"degree_of_saturation": ("sm",)},
        series=("sm ssf proc_flag",),
        units={"sm": "%"},
        rules={
            "paper": _ASCAT_RULES,
            "recommended": [*_ASCAT_RULES, ("low confidence", "conf_flag", unless(0))],
        },
    ),
    replace(
        _ERA5, name="ERA5-Land", title=r"era5.?land", cell=0.1, meanings={"tp": "m since 00 UTC"}
    ),
    _ERA5,
    Product(
        "NLDAS-2",
        "model",
        {"precipitation": ("Rainf", "APCP"), "air_temperature": ("Tair", "TMP")},
        grid=("Rainf", "Tair", "APCP", "TMP"),
        title="nldas_for",
        cell=0.125,
        step=HOUR,
    ),
    Product(
        "MERRA-2",
        "model",
        {"air_temperature": ("T2M",)},
        # By its title alone: other collections have T2M too, as samples or as daily means.
        title=r"tavg1_2d_slv_Nx|M2T1NXSLV",
        cell=0.625,
        cell_height=0.5,
        step=HOUR,
        stamp="middle",
        once_unknown=True,
    ),
    Product(
        "GLDAS Noah",
        "model",
        {
            "soil_moisture": ("SoilMoi0_10cm_inst",),
            "precipitation": ("Rainf_f_tavg", "Rainf_tavg"),
            "air_temperature": ("Tair_f_inst",),
        },
        grid=(*_GLDAS_UNITS, *_GLDAS_LAYERS),
        series=("SoilMoi0_10cm_inst",),
        title="gldas",
        units=_GLDAS_UNITS,
        meanings=_GLDAS_LAYERS,
        step=3 * HOUR,
    ),
    Product(
        "Daymet",
        "model",
        {
            "precipitation": ("prcp",),
            "maximum_air_temperature": ("tmax",),
            "minimum_air_temperature": ("tmin",),
        },
        grid=("prcp lambert_conformal_conic",),
        title="daymet",
        step=DAY,
        stamp="date",
    ),
    _C3S_MEANS,
    replace(
        _C3S_MEANS,
        name="C3S 10-daily",
        title=r"(?s)-soilmoisture\S*-DEKADAL-|C3S Surface.* P(8|9|10|11)D\b",
        period="dekad",
    ),
    Product(
        "ESA CCI or C3S",
        "satellite",
        # Only the active record is in percent of saturation. A file's units tell which it is.
        {"soil_moisture": ("sm",), "degree_of_saturation": ("sm",)},
        grid=("sm flag t0",),
        series=("sm flag t0",),
        title=r"(esacci|c3s)-soilmoisture",
        units={"sm": "m3 m-3"},
        rules=unless_all(("flagged", "flag", unless(0))),
        acquired=("t0", "days since 1970-01-01", ""),
        edition=_CCI_EDITION,
    ),
    Product(
        "AMSR LPRM",
        "satellite",
        {"soil_moisture": ("soil_moisture_c1", "soil_moisture_c")},  # 6.9 GHz, of AMSR2 and AMSR-E
        grid=tuple(f"{band} scantime" for band in _LPRM_BANDS),
        title="lprm-amsr",
        meanings=dict.fromkeys((*_LPRM_BANDS, "soil_moisture_c"), "vol%"),
        acquired=("scantime", "seconds since 1993-01-01", ""),
    ),
    Product(
        "SMOS-IC",
        "satellite",
        {"soil_moisture": ("Soil_Moisture",)},
        grid=("Soil_Moisture Days UTC_Seconds",),
        series=("Soil_Moisture Quality_Flag",),
        units={"Soil_Moisture": "m3 m-3"},
        rules=unless_all(("not recommended", "Quality_Flag", unless(0))),
        acquired=("Days", "days since 2000-01-01", "UTC_Seconds"),
    ),
    Product(
        "SMOS L3",
        "satellite",
        {"soil_moisture": ("Soil_Moisture",)},
        grid=("Soil_Moisture Mean_Acq_Time_Days",),
        series=("Soil_Moisture Mean_Acq_Time_Days",),
        title=r"MIR_CLF3",
        units={"Soil_Moisture": "m3 m-3"},
        acquired=("Mean_Acq_Time_Days", "days since 2000-01-01", "Mean_Acq_Time_Seconds"),
    ),
    Product(
        "GLEAM",
        "model",
        {"soil_moisture": _GLEAM_NAMES[:2]},
        grid=_GLEAM_NAMES,
        title="gleam",
        units=dict.fromkeys(_GLEAM_NAMES, "m3 m-3"),
        step=DAY,
        stamp="date",
        edition=r"GLEAM_(v\d+\.\d+[a-z]?)",
    ),
    Product(
        "CHIRPS GeoTIFF",
        "model",
        {"precipitation": ("precip",)},
        raster=r"chirps-v\d\.\d\.(?:(?P<stage>rnl|sat|prelim)\.)?(?P<Y>\d{4})"
        r"(?:\.(?P<m>\d\d)(?:\.(?P<d>\d\d)|\.(?P<part>[1-6]))?)?",
        units={"precip": "mm"},
        edition=r"(v\d\.\d)\.(rnl)?",  # its days are split by ERA5, and the others' by IMERG
    ),
    Product(
        "PRISM",
        "model",
        {
            "precipitation": ("ppt",),
            "air_temperature": ("tmean",),
            "maximum_air_temperature": ("tmax",),
            "minimum_air_temperature": ("tmin",),
        },
        raster=r"prism_(?P<layer>ppt|tmean|tmax|tmin)_"
        r"(?:(?P<stage>stable|provisional|early)_\d+k?m[DM]\d|[a-z]{2}_\d+[ms])"
        r"_(?P<Y>\d{4})(?P<m>\d\d)?(?P<d>\d\d)?(?:_bil)?",
        units={"ppt": "mm"} | dict.fromkeys(("tmean", "tmax", "tmin"), "degC"),
        day_begins=-12 * HOUR,
    ),
    Product(
        "SMAP L3 GeoTIFF",
        "satellite",
        {"soil_moisture": ("soil_moisture",)},
        raster=r"SPL3SMP(?:_E)?\.\d{3}_Soil_Moisture_Retrieval_Data_(?P<overpass>[AP]M)_"
        rf"(?P<layer>\w+?)(?:_pm)?{_APPEEARS_DAY}(?:T?\d{{6}})?_aid\d+",
        units={"soil_moisture": "m3 m-3"},
        rules=SMAP_RULES,
        edition=r"(SPL3SMP(?:_E)?\.\d{3})",
    ),
    Product(
        "SMAP L4 GeoTIFF",
        "model",
        {"soil_moisture": ("sm_surface",)},
        raster=r"SPL4SMGP\.\d{3}_Geophysical_Data_(?P<layer>sm_surface|sm_rootzone|sm_profile)"
        rf"{_APPEEARS_DAY}T?(?P<H>\d\d)(?P<M>30)00_aid\d+",
        units={"soil_moisture": "m3 m-3"},
        step=3 * HOUR,
        stamp="middle",
        edition=r"(SPL4SMGP\.\d{3})",
    ),
]

# Any other file gives what it holds under smgrid's own names, and what the user names.
_OWN_NAMES = {name: (name,) for name in MEASURED}
ANY_SERIES = Product("CF time series", "satellite", _OWN_NAMES, meanings=_EITHER_TP)
ANY_GRID = replace(ANY_SERIES, name="CF grid", gives=_OWN_NAMES | {"porosity": ("porosity",)})
ANY_TABLE = Product("table", "station", {})


def recognise(
    layout: Literal["grid", "series", "table"],
    names: Collection[str],
    words: str,
    cell: float | None = None,
    more: Collection[Product] = (),
) -> Product:
    """The product of a file with these variables, and with these ``words`` to describe itself."""
    for product in (*PRODUCTS, *more):
        signs = getattr(product, layout)
        if layout != "grid" and not signs:  # else a title would do
            continue
        if layout == "series":
            fits = product.cell is None or product.is_titled(words)
        else:
            fits = product.cell is None or cell is None or abs(cell / product.cell - 1) < 0.02
        if fits and any(all(_has(names, name) for name in sign.split()) for sign in signs):
            return product
        # A product that is only a table is no grid, whatever the grid's title.
        if layout == "table" or (layout == "grid" and (signs or not product.table)):
            own = {*product.units, *product.meanings}.union(*product.gives.values())
            if product.is_titled(words) and any(_has(names, name) for name in own):
                return product
    return {"grid": ANY_GRID, "series": ANY_SERIES, "table": ANY_TABLE}[layout]


def _has(names: Collection[str], name: str) -> bool:
    return name in names or (not name.isidentifier() and any(is_like(n, name) for n in names))


def is_like(name: str, pattern: str) -> bool:
    """Whether a name fits one of a product's, in which ``*`` and ``|`` may be used."""
    return any(fnmatchcase(name, each) for each in pattern.split("|"))


def said_of(name: str, said: Mapping[str, _Said]) -> _Said | None:
    """What the first pattern that fits the name says."""
    return next((each for pattern, each in said.items() if is_like(name, pattern)), None)


def product_named(name: str) -> Product:
    """Tasks hold a product's name, since its rules cannot be sent to a worker."""
    return next(each for each in (*PRODUCTS, ANY_GRID, ANY_SERIES) if each.name == name)


def has_known_title(words: str) -> bool:
    return any(product.is_titled(words) for product in PRODUCTS)


def check_quality(quality: str) -> None:
    if quality not in SMAP_RULES:
        raise SmgridError(f"There is no quality {quality!r}; choose from {', '.join(SMAP_RULES)}.")
