"""Tables as portals and loggers write them: the entries of the product table that are only tables.

Each is a ``Product``, with the few lines that read what stands above its header. There, a tab
stands between cells, and the last line is ``file:`` and the file's name.
"""

import re
import unicodedata
from dataclasses import replace
from typing import Literal

from smgrid.core.errors import option
from smgrid.core.units import DAY, HOUR
from smgrid.readers.products import ERA5_LAYERS, SMAP_RULES, USUAL, Product

_NUMBER = r"(-?\d+(?:[.,]\d+)?)"


def _found(above: str, **patterns: str) -> dict[str, str]:
    matches = {key: re.search(each, above, re.I | re.M) for key, each in patterns.items()}
    return {key: match[1].strip() for key, match in matches.items() if match}


def _position(above: str) -> dict[str, str]:
    return _found(
        above, lat=rf"\blat(?:itude)?:?\s+{_NUMBER}", lon=rf"\blon(?:gitude)?:?\s+{_NUMBER}"
    )


def _open_meteo(above: str) -> dict[str, str]:
    """A table of positions and offsets. With several, ``location_id`` tells them apart."""
    rows = [line.strip().split("\t") for line in above.splitlines()]
    start = next((i for i, row in enumerate(rows) if "utc_offset_seconds" in row), len(rows))
    roles = {"latitude": "lat", "longitude": "lon", "utc_offset_seconds": "offset"}
    stated: dict = {}
    for row in (row for row in rows[start + 1 :] if len(row) > 3):
        cells = dict(zip(rows[start], row, strict=False))
        site = f" of {cells['location_id']}" if "location_id" in cells else ""
        stated |= {roles[name] + site: cell for name, cell in cells.items() if name in roles}
    return stated


def _open_meteo_days(product: Product, keys: list[str], above: str) -> Product:
    """Times in seconds since 1970 do not show that the rows are days, but the names do."""
    daily = any(re.search("_(?:sum|mean|max|min)(?:_|$)", key) for key in keys)
    return replace(product, step=DAY) if daily else product


def _power(product: Product, keys: list[str], above: str) -> Product:
    """The units are listed above the header. Hours are shifted by whole hours, as POWER does."""
    usual = "mm/h" if "hr" in keys else "mm/day"
    rain = _found(above, units=r"PRECTOT.*\((mm[/\w ]*)\)").get("units", usual)
    product = replace(product, units={**product.units, "*prectot*": rain})
    if "hr" in keys:
        product = replace(product, step=HOUR, stamp="start", zone="meridian")
    return replace(product, zone="", clock="UTC") if re.search(r"[\s_]UTC\b", above) else product


def _giovanni_position(above: str) -> dict[str, str]:
    for whose in ("Data", "User"):
        box = _found(above, box=rf"^(.*{whose} Bounding Box.*)").get("box", "")
        if len(edges := re.findall(r"-?\d+(?:\.\d+)?", box)) == 4:
            west, south, east, north = map(float, edges)
            lon = (west + (east - west) % 360 / 2) if east != west + 360 else west + 180
            return {"lat": f"{(south + north) / 2:.6f}", "lon": f"{lon:.6f}"}
    return _position(above)


def _giovanni_names(names: list[str], above: str) -> list[str]:
    """A point's one column is named ``Data``, and the lines above say what it holds."""
    said = _found(above, a=r"^prod_name\t(\S+)", b=r"^param_short_name\t(\S+)")
    units = _found(above, units=r"^unit\t(.+)").get("units")
    whole = "_".join(said.values()) + (f" ({units})" if units else "")
    return [whole if name == "Data" and said else name for name in names]


# By a pattern for the column's name: what the stamp marks, the step, and the rain's own units.
_GIOVANNI_PRODUCTS: dict[str, tuple[Literal["end", "start", "middle", "date"], int, str]] = {
    r"3imerghh": ("start", HOUR // 2, "mm/h"),
    r"3imergd|3b42(rt)?_daily": ("date", DAY, "mm/day"),
    r"3imergm|3b43": ("date", 0, "mm/h"),
    r"3b42": ("middle", 3 * HOUR, "mm/h"),
    r"nldas\w+_h_": ("end", HOUR, "mm"),
    r"gldas\w+_3h_": ("end", 3 * HOUR, "kg m-2 s-1"),
    r"m2t1nx": ("middle", HOUR, "kg m-2 s-1"),
}


def _giovanni(product: Product, keys: list[str], above: str) -> Product:
    """An area's file states no units, unless the user changed them, which its URL then shows."""
    fills = _found(above, fill=r"^(?:undef|Fill Value[^\t]*)\t(-?\d+\.?\d*(?:e[-+]?\d+)?)\s")
    product = replace(product, fills=tuple(map(float, fills.values())))
    chosen = _found(above, units=r"units(?:=|%3D)(.+?)(?:\)|%29)").get("units", "")
    chosen = re.sub("%2F", "/", chosen, flags=re.I).replace("inch", "in")
    for pattern, (stamp, step, units) in _GIOVANNI_PRODUCTS.items():
        if re.search(pattern, " ".join(keys)):
            own = {"*_t2m|*_tair*": "K", "*_precip*|*_rainf*|*_apcp*|*_prectot*": chosen or units}
            return replace(product, stamp=stamp, step=step, units=own, unclear={})
    return product


def _scan_names(names: list[str], above: str) -> list[str]:
    """Without the station before them, and with the units last."""
    bare = (re.sub(r"^.*\(\d+\) ", "", unicodedata.normalize("NFKC", name)) for name in names)
    return [re.sub(r"^(.*) (\(\w+\)) (.+)$", r"\1 \3 \2", name) for name in bare]


# The standard time of most of each state, where it is not UTC-5.
_STATES = {
    "-4": "PR VI",
    "-6": "AL AR IA IL KS LA MN MO MS ND NE OK SD TN TX WI",
    "-7": "AZ CO ID MT NM UT WY",
    "-8": "CA NV OR WA",
    "-9": "AK",
    "-10": "HI",
}


def _scan_zone(above: str) -> dict[str, str]:
    """Only for the advice. SNOTEL's clocks keep Pacific time everywhere but in Alaska."""
    found = re.search(r"(SCAN|SNOTEL) \d+:.*[\s,]([A-Z]{2})\s", above)
    state = "" if not found else "CA" if found[1] == "SNOTEL" and found[2] != "AK" else found[2]
    return {"likely": next((h for h, states in _STATES.items() if state in states.split()), "-5")}


def _toa5_station(above: str) -> dict[str, str]:
    """A logger that was given no name has its model's, so the serial number is added."""
    found = re.search(r"TOA5\t(.+?)\t.*?\t(.*?)\t", above)
    if not found:
        return {}
    return {"site": f"{found[1]} {found[2]}" if re.match(r"CR\d", found[1]) else found[1]}


def _toa5_names(names: list[str], above: str) -> list[str]:
    """``VWC(2)`` is the second of an array, and has no units in its brackets."""
    return [re.sub(r"\((\d+)(?:,(\d+))?\)$", r"_\1_\2", name).rstrip("_") for name in names]


def _meter_names(names: list[str], above: str) -> list[str]:
    """``15 cm m³/m³ Water Content`` under ``Port1`` is ``Port 1 15 cm Water Content (m³/m³)``."""
    rows = (line.split("\t") for line in above.splitlines())
    ports = next((row for row in rows if re.match(r"Port ?\d", "".join(row[1:3]))), [])
    plain = []
    for index, name in enumerate(names):
        if found := re.fullmatch(r"(\d+ ?cm )?(m\S+|%|°?[CF]|in) ([A-Z].*)", name):
            port = re.sub(r"Port ?", "Port ", ports[index]) if index < len(ports) else ""
            name = f"{port} {found[1] or ''}{found[3]} ({found[2]})".strip()
        plain.append(name)
    return plain


def _meter(above: str) -> dict[str, str]:
    stated = _position(above) | _found(
        above, site=r"^([^\t\n]+)\tPort ?\d", offset=r"\bTime Zone\t+((?:UTC|GMT)[-+\d:]*)\s"
    )
    if not any(re.search("[1-9]", stated.get(role, "")) for role in ("lat", "lon")):  # no GPS fix
        return {role: text for role, text in stated.items() if role not in ("lat", "lon")}
    return stated


_ERA5_DEPTHS = {
    f"swvl{layer}|volumetric_soil_water_layer_{layer}": depths
    for layer, depths in enumerate(ERA5_LAYERS, 1)
}
_USCRN_DEPTHS = (5, 10, 20, 50, 100)
_SMAP_L3 = Product(
    "AppEEARS SMAP L3",
    "satellite",
    {
        "time": ("date",),
        "site": ("id",),
        "soil_moisture": tuple(
            f"*_data_am_soil_moisture{kind}|*_data_pm_soil_moisture{kind}_pm"
            for kind in ("", "_dca")
        ),
    },
    table=("date *_data_?m_soil_moisture*",),
    units={"*": "m3 m-3"},
    rules=SMAP_RULES,
    passes={"*_pm|*_pm_*": 18, "*": 6},
)
_IN_EARTH_ENGINE = ("system_index", "system_time_start", "geo")
_EARTH_ENGINE = Product(
    "Earth Engine",
    "model",
    {
        "time": ("system_time_start", "startdate|start_date", USUAL, "system_index"),
        "position": ("coordinates", "geo"),
        "soil_moisture": ("sm_surface", "ssm", USUAL, "susm"),
        "precipitation": ("precipitationcal", "precipitation", USUAL),
    },
    table=_IN_EARTH_ENGINE,
    units={"precipitationcal": "mm/h", "sm_surface": "m3 m-3"},
    unclear={
        "ssm|susm": "is in mm of water in a layer of NASA-USDA's model, not m3 m-3 or percent; "
        "if you know the layer's depth in mm, add "
        + option("units", {"soil_moisture": "mm/DEPTHmm"}),
        "precipitation": "may be an amount or a rate, as Earth Engine writes no units; add "
        + option("units", {"precipitation": "UNITS"})
        + ", which is mm/h for IMERG and mm/day for CHIRPS",
    },
    stamp="start",
)

# The first that fits a table is taken.
DIALECTS = [
    _SMAP_L3,
    Product(
        "AppEEARS SMAP L4",
        "model",
        {
            "time": ("date",),
            "site": ("id",),
            "soil_moisture": ("*_data_sm_surface", "*_data_sm_rootzone"),
            "precipitation": ("*_data_precipitation_total_surface_flux",),
        },
        table=("date *_geophysical_data_*",),
        units={"*_flux": "kg m-2 s-1", "*_sm_*": "m3 m-3"},
        step=3 * HOUR,
        stamp="middle",
    ),
    Product(
        "AppEEARS Daymet",
        "model",
        {"time": ("date",), "site": ("id",), "precipitation": ("daymet_*_prcp",)},
        table=("date daymet_*_prcp",),
        units={"*_prcp": "mm"},
        step=DAY,
        stamp="date",
        zone="meridian",
    ),
    replace(
        _SMAP_L3,
        name="Earth Engine SMAP L3",
        gives={**_EARTH_ENGINE.gives, "soil_moisture": ("soil_moisture_am|soil_moisture_pm",)},
        table=tuple(f"{sign} soil_moisture_?m" for sign in _IN_EARTH_ENGINE),
    ),
    Product(
        "Earth Engine ERA5",
        "model",
        {
            **_EARTH_ENGINE.gives,
            "soil_moisture": ("volumetric_soil_water_layer_?", USUAL),
            "precipitation": ("total_precipitation_hourly", "total_precipitation_sum", USUAL),
            "air_temperature": ("temperature_2m", "mean_2m_air_temperature", USUAL),
        },
        table=tuple(
            f"{sign} volumetric_soil_water_layer_?|total_precipitation*"
            for sign in _IN_EARTH_ENGINE
        ),
        units={"total_precipitation*": "m", "*temperature*": "K", "volumetric_*": "m3 m-3"},
        depths=_ERA5_DEPTHS,
        stamp="date",
        may_run="total_precipitation",
    ),
    _EARTH_ENGINE,
    Product(
        "CDS ERA5 time series",
        "model",
        {
            "time": ("valid_time",),
            "soil_moisture": ("swvl?", USUAL),
            "precipitation": ("tp", USUAL),
        },
        table=("valid_time latitude longitude swvl?|tp|t2m",),
        units={"tp": "m", "t2m": "K", "swvl?": "m3 m-3"},
        depths=_ERA5_DEPTHS,
        stamp="date",
        may_run="tp",
    ),
    Product(
        "Open-Meteo",
        "model",
        {
            "time": ("time",),
            "soil_moisture": ("soil_moisture_*cm*",),
            "precipitation": ("precipitation", "precipitation_*", "rain", "rain_*"),
            "air_temperature": ("temperature_2m", "temperature_2m_*"),
        },
        table=("time soil_moisture_0_to_*cm*",),
        title="utc_offset_seconds",
        stamp="date",
        local_time=True,
        preamble=_open_meteo,
        adapt=_open_meteo_days,
    ),
    Product(
        "AmeriFlux",
        "station",
        {
            "time": ("timestamp_end",),
            "soil_moisture": ("swc|swc_[0-9]|swc_[0-9]*_*[0-9a]", "swc_pi*", "swc_f_*", USUAL),
            "precipitation": ("p", "p_1_1_1", "p_pi_f", "p_f", "p_[0-9]*", "p_pi_*", USUAL),
            "air_temperature": ("ta", "ta_1_1_1", "ta_pi_f", "ta_f", "ta_pi_f_1_1_1", USUAL),
        },
        table=("timestamp_start timestamp_end swc*|p|p_*",),
        units={"swc*": "vol%", "p|p_*": "mm", "ta|ta_*": "degC"},
        meanings={"swc*_f": "vol%", "p*_f": "mm", "ta*_f": "degC"},  # F is for filled
        local_time="is in local standard time, and the file gives no zone",
        preamble=lambda above: (
            _found(above, site=r"Site:\s*([\w-]+)")
            or _found(above, site=r"^file: (?:AMF|FLX)_([A-Z]{2}-\w{3})_")
        ),
    ),
    Product(
        "NASA POWER",
        "model",
        {
            "time": ("year+mo+dy+hr", "year+mo+dy", "year+doy", "yyyymmdd", USUAL),
            "degree_of_saturation": ("gwettop", "gwetroot", "gwetprof"),
            "precipitation": ("prectotcorr", "prectot", "imerg_prectot", USUAL),
            "air_temperature": ("t2m",),
        },
        table=("year doy|dy prectot|prectotcorr|gwet*",),
        title="NASA/POWER",
        units={"*prectot*": "mm/day", "t2m": "degC"},
        meanings={"gwet*": "fraction"},
        step=DAY,
        stamp="date",
        zone="solar",
        preamble=_position,
        adapt=_power,
    ),
    Product(
        "Daymet single pixel",
        "model",
        {"time": ("year+yday",), "precipitation": ("prcp", "prcp_mm_day")},
        table=("year yday prcp|prcp_mm_day dayl*|srad*|swe*|vp*",),
        title="Daymet (Software|Data)|Lambert Conformal Conic",
        step=DAY,
        stamp="date",
        zone="meridian",
        preamble=_position,
    ),
    Product(
        "Giovanni",
        "model",
        {
            "time": ("time", "timestamp"),
            "soil_moisture": ("*soilmoi0_10cm*|*soilm_0_10cm*|*_sfmc", "*soilm*", "*_sm_surface"),
            "degree_of_saturation": ("*_gwettop",),
            "precipitation": ("*_precipitation|*_precipitationcal", "*_rainf*|*_apcp*|*_prectot*"),
            "air_temperature": ("*_t2m|*_tair*",),
        },
        table=("time mean_gpm_*|mean_trmm_*|mean_?ldas_*",),
        title=r"Bounding Box:|param_short_name",
        meanings={"*soilmoi0_10cm*|*soilm_0_10cm*": "mm/100mm", "*_gwettop": "fraction"},
        unclear={
            "*_precip*|*_rainf*|*_apcp*|*_prectot*": "is of a product whose units Giovanni does "
            f"not state; add {option('units', {'precipitation': 'UNITS'})}"
        },
        stamp="date",
        preamble=_giovanni_position,
        rename=_giovanni_names,
        adapt=_giovanni,
    ),
    Product(
        "NRCS SCAN",
        "station",
        {
            "time": ("date",),
            "site": ("station_name", "station_id"),
            "soil_moisture": ("soil_moisture_percent_*_mean_*", "soil_moisture_percent_*"),
            "precipitation": ("precipitation_increment", "precipitation_increment_*"),
            "air_temperature": ("air_temperature_average*", "air_temperature_observed"),
        },
        table=("date *soil_moisture_percent_*[0-9]in*|*precipitation_increment*",),
        title="Reporting Frequency:",
        meanings={"soil_moisture_percent_*": "vol%"},
        stamp="date",
        instants="*start_of_day*",
        local_time="is in the station's local standard time, and the file gives no zone",
        preamble=_scan_zone,
        rename=_scan_names,
        column_site=r"(.+) \(\d+\) ",
    ),
    Product(
        "USCRN daily",
        "station",
        {
            "time": ("lst_date",),
            "site": ("wbanno",),
            "soil_moisture": ("soil_moisture_*_daily",),
            "precipitation": ("p_daily_calc",),
            "air_temperature": ("t_daily_avg", "t_daily_mean"),
        },
        table=("lst_date p_daily_calc|soil_moisture_*_daily",),
        units={"t_daily_*": "degC", "p_daily_calc": "mm", "soil_moisture_*": "m3 m-3"},
        depths={f"soil_moisture_{cm}_daily": (cm / 100, cm / 100) for cm in _USCRN_DEPTHS},
        step=DAY,
        stamp="date",
        zone="meridian",
        preamble=lambda above: _found(above, site=r"^file: CRND\d{4}-\d{4}-(.+)\.\w+$"),
        nameless=(
            r"\d{5} \d{8} \S+ -?\d+\.\d+ -?\d+\.\d+( \S+){23}",
            "WBANNO LST_DATE CRX_VN LONGITUDE LATITUDE T_DAILY_MAX T_DAILY_MIN T_DAILY_MEAN "
            "T_DAILY_AVG P_DAILY_CALC SOLARAD_DAILY SUR_TEMP_DAILY_TYPE SUR_TEMP_DAILY_MAX "
            "SUR_TEMP_DAILY_MIN SUR_TEMP_DAILY_AVG RH_DAILY_MAX RH_DAILY_MIN RH_DAILY_AVG "
            + " ".join(f"SOIL_MOISTURE_{cm}_DAILY" for cm in _USCRN_DEPTHS)
            + "".join(f" SOIL_TEMP_{cm}_DAILY" for cm in _USCRN_DEPTHS),
        ),
    ),
    Product(
        "Campbell TOA5",
        "station",
        {
            "time": ("timestamp", "tmstamp"),
            "soil_moisture": (USUAL, "vw|vw_*|vw[0-9]*|*vwc*"),
            # A CS650's P is permittivity.
            "precipitation": ("rain*_tot|precip*_tot", "rain*|*_rain*|precip*|prcp*|ppt*"),
            "air_temperature": ("airtc*|airtf*|airt_*", USUAL),
        },
        table=("timestamp record",),
        title=r"\bTOA5\t",
        fills=(7999, 6999),
        local_time="is by the logger's clock, which has no stated zone",
        preamble=_toa5_station,
        rename=_toa5_names,
    ),
    Product(
        "METER ZENTRA",
        "station",
        {
            "time": ("timestamp|timestamps",),
            "offset": ("utc_offset",),
            "soil_moisture": ("*water_content|*water_content_[0-9]*",),
            "precipitation": ("*precipitation",),
            "air_temperature": ("*air_temperature",),
        },
        table=("timestamp|timestamps *m3_m3_water_content*|mm_precipitation",),
        title=r"\tPort ?\d.*\n.*Records: ?\d",
        clock="month-first",
        local_time="is by the logger's clock, which has no stated zone",
        preamble=_meter,
        rename=_meter_names,
        sheets=r"(?!.*raw)",
    ),
]
