"""Products that are known by their variables' names, and what those variables mean."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from smgrid.core._variables import MEASURED
from smgrid.grids._slots import HOUR
from smgrid.readers._problems import UnusableError
from smgrid.readers._series import Kind
from smgrid.readers._smap_quality import RULES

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
