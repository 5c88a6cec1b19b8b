"""``percentile``, ``anomaly`` and ``drought``: how dry a value is for its place and season."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, either, option, warn
from smgrid.core.options import check_number, shown
from smgrid.core.units import DAY
from smgrid.core.variables import LAYERS, VARIABLES, WEATHER, coded
from smgrid.cube.blocks import by_pixel, map_kernel, rows, shaped
from smgrid.cube.schema import check_range, check_storable, product_of, recorded, source_of
from smgrid.grids.slots import Moment, parse_period, show
from smgrid.ingestion.inputs import takes_cube
from smgrid_kernels import climatology as kernel

NORMAL_YEARS = 30  # the length of a climate normal
_SPARE_DAYS = 3  # by which three years may fall short, as months differ in length
_RESULTS = {"percentile": np.float32, "anomaly": np.float32, "drought_class": np.int8}
# A reader would take the result's ``status`` for theirs, so these records move into ours.
_METHOD_RECORDS = ("gapfill", "profile", "sm2rain", "downscale")

# D0 to D4 have their own numbers, so that "2 or more" is D2 or worse and never a missing value.
CLASSES = {kernel.UNKNOWN: "unknown", kernel.NO_DROUGHT: "no_drought"}
CLASSES |= {level: f"D{level}" for level in range(len(kernel.CLASS_LIMITS))}


class Status(IntEnum):
    COMPLETE = kernel.COMPLETE
    NO_DATA = kernel.NO_DATA
    TOO_FEW_YEARS = kernel.TOO_FEW_YEARS
    PARTIAL = kernel.PARTIAL
    CONSTANT = kernel.CONSTANT


class BasePeriod(NamedTuple):
    """The slots from ``first`` until before ``stop``, and what they span."""

    first: int
    stop: int
    start: str
    end: str
    years: float
    step_days: float


@takes_cube
def drought(
    product: xr.Dataset,
    variable: str | Sequence[str] | None = None,
    *,
    base_start: Moment | int | None = None,
    base_end: Moment | int | None = None,
    window_days: int = 15,
) -> xr.Dataset:
    """Give each value's percentile, anomaly and drought class for its pixel and time of year.

    A value is compared with the pixel's values within ``window_days`` of that day of the year, in
    all years of the base period. Lazy on Dask input and eager on NumPy input, with the same
    numbers. See docs/drought.md.

    Parameters
    ----------
    product
        A Dataset, a path or a table, with three years or more at any step. It may have gaps.
    variable
        One name or several. The default is every layer of soil moisture that the product has.
    base_start, base_end
        The first and last year, month, day or time of the base period, in UTC. Both are included.
        The default is the whole record.
    window_days
        How many days before and after a day of the year are compared with it.

    Returns
    -------
    xarray.Dataset
        For each variable, such as ``soil_moisture``: ``soil_moisture_percentile`` (0 to 100, and
        low is dry), ``soil_moisture_anomaly`` (in its own units) and
        ``soil_moisture_drought_class``. The class is 0 to 4 for D0 to D4, at percentiles up to 30,
        20, 10, 5 and 2; -1 for no drought; and -2 where it is unknown. A value has no result where
        fewer than three years have values at its time of year. Each pixel has a ``status``, and
        ``base_years``: the mean number of years that its values were compared with.

    Raises
    ------
    SmgridError
        If the record has under three years in the base period; and, once they are computed, for
        values that cannot be soil moisture.

    Warns
    -----
    UserWarning
        If the base period has under 30 years, which is short for the rarest classes, or if it
        reaches beyond the record.

    Examples
    --------
    >>> import pandas as pd, xarray as xr
    >>> time = pd.date_range("1991-01-01", "2020-12-31")
    >>> drying = xr.DataArray(0.4 - 0.01 * (time.year.values - 1991), {"time": time})
    >>> result = smgrid.drought(drying.rename("soil_moisture")).sel(time="2020-07-01")
    >>> round(float(result["soil_moisture_percentile"]), 1)  # the driest July of thirty
    1.7
    >>> int(result["soil_moisture_drought_class"])
    4
    """
    return _compare(product, variable, base_start, base_end, window_days, tuple(_RESULTS))


@takes_cube
def percentile(
    product: xr.Dataset,
    variable: str | Sequence[str] | None = None,
    *,
    base_start: Moment | int | None = None,
    base_end: Moment | int | None = None,
    window_days: int = 15,
) -> xr.Dataset:
    """Rank each value among its pixel's values at that time of year, from 0 (dry) to 100.

    The percentile is the mid-rank: the share of those values that are lower, plus half of the
    share that are equal. The arguments are those of ``drought``.

    Returns
    -------
    xarray.Dataset
        ``soil_moisture_percentile`` and the like for each variable, ``status`` and ``base_years``.

    Examples
    --------
    >>> import pandas as pd, xarray as xr
    >>> time = pd.date_range("2016-01-01", "2019-12-31")
    >>> wetting = xr.DataArray(0.1 * (time.year.values - 2015), {"time": time})
    >>> result = smgrid.percentile(wetting.rename("soil_moisture"))
    >>> float(result["soil_moisture_percentile"].sel(time="2017-07-01"))
    37.5
    """
    return _compare(product, variable, base_start, base_end, window_days, ("percentile",))


@takes_cube
def anomaly(
    product: xr.Dataset,
    variable: str | Sequence[str] | None = None,
    *,
    base_start: Moment | int | None = None,
    base_end: Moment | int | None = None,
    window_days: int = 15,
) -> xr.Dataset:
    """Subtract from each value the mean of its pixel's values at that time of year.

    The arguments are those of ``drought``.

    Returns
    -------
    xarray.Dataset
        ``soil_moisture_anomaly`` and the like for each variable, in that variable's units,
        ``status`` and ``base_years``.

    Examples
    --------
    >>> import pandas as pd, xarray as xr
    >>> time = pd.date_range("2016-01-01", "2019-12-31")
    >>> wetting = xr.DataArray(0.1 * (time.year.values - 2015), {"time": time})
    >>> result = smgrid.anomaly(wetting.rename("soil_moisture"), base_end=2018)
    >>> round(float(result["soil_moisture_anomaly"].sel(time="2019-07-01")), 3)
    0.2
    """
    return _compare(product, variable, base_start, base_end, window_days, ("anomaly",))


def _compare(
    product: xr.Dataset,
    variable: str | Sequence[str] | None,
    base_start: Moment | int | None,
    base_end: Moment | int | None,
    window_days: int,
    wanted: tuple[str, ...],
) -> xr.Dataset:
    check_storable(product)
    check_number(either("--window-days", "window_days"), window_days, whole=True, least=0, most=91)
    names, source = _variables(product, variable), source_of(product)
    base = _base_period(product, base_start, base_end)
    caution = _caution(base, window_days)
    if caution and "drought_class" in wanted:
        warn(caution)

    outputs: dict[str, tuple] = {kind: (_RESULTS[kind], "time") for kind in wanted}
    outputs |= {"status": (np.uint8,), "base_years": (np.float32,)}
    settings = {"first": base.first, "stop": base.stop, "reach": int(window_days)}
    days = _days(product["time"].values)
    results, attributes, layers = {}, dict(_MAP_ATTRIBUTES), []
    for name, series in zip(names, by_pixel(*(product[name] for name in names)), strict=True):
        given = {"days": days.tobytes(), "wanted": wanted, "name": name, "source": source}
        keywords: dict[str, Any] = given | settings
        layers.append(layer := map_kernel(_compare_block, [series], outputs, **keywords))
        for kind in wanted:
            results[f"{name}_{kind}"] = layer[kind]
            attributes[f"{name}_{kind}"] = _attributes(product[name], kind, base, caution)
    status, years = layers[0]["status"], layers[0]["base_years"]
    for layer in layers[1:]:
        status = status.where(status == layer["status"], np.uint8(Status.PARTIAL))
        years = xr.apply_ufunc(np.fmin, years, layer["base_years"], dask="allowed")

    record: dict[str, Any] = {"product": source, "variables": names, "base_start": base.start}
    record |= {"base_end": base.end, "window_days": int(window_days)}
    made_by = {key: found for key in _METHOD_RECORDS if (found := recorded(product, key))}
    like = product.assign(soil_moisture=product[names[0]])  # which gives the coordinates
    moved = {f"smgrid_{key}" for key in made_by}
    like.attrs = {key: value for key, value in product.attrs.items() if key not in moved}
    like.encoding = product.encoding
    results |= {"status": status, "base_years": years}
    result = product_of(like, results, attributes, drought={**record, "made_by": made_by})
    if (bounds := product["time"].attrs.get("bounds")) in product.variables:
        result.coords[bounds] = product[bounds].variable
    if not status.chunks and (warning := status_warning(result)):
        warn(warning)
    return result


def _compare_block(
    values: np.ndarray,
    *,
    days: bytes,
    first: int,
    stop: int,
    reach: int,
    wanted: tuple[str, ...],
    name: str,
    source: str,
) -> tuple[np.ndarray, ...]:
    pixels, slots = values.shape[:-1], values.shape[-1]
    series = rows(values, pixels, slots)
    # A fill value would be ranked as the worst drought.
    if name in ("soil_moisture", *WEATHER):
        check_range(name, series, source)
    elif name in LAYERS:
        check_range("soil_moisture", series, f"{source}, {name}")
    results = {
        kind: np.empty((len(series), slots * (kind in wanted)), dtype)
        for kind, dtype in _RESULTS.items()
    }
    numbers = np.frombuffer(days, np.int64)
    maps = kernel.compare_with_base(series, numbers, first, stop, reach, *results.values())
    return shaped(pixels, *(results[kind] for kind in wanted), *maps)


def _variables(product: xr.Dataset, variable: str | Sequence[str] | None) -> list[str]:
    source = source_of(product)
    series = [
        str(name)
        for name, array in product.data_vars.items()
        if "time" in array.dims and array.dtype.kind in "fiu" and "flag_meanings" not in array.attrs
    ]
    if not series:
        raise SmgridError(f"{source} has no series of numbers with a time dimension.")
    choices = f"Choose from {', '.join(series)}, as in {option('variable', series[0])}."
    names = list(variable) if isinstance(variable, list | tuple) else [variable]
    if variable is None or not names:
        names = [name for name in LAYERS if name in series]
        if not names:
            raise SmgridError(f"{source} has no layer of soil moisture. {choices}")
    for name in names:
        if not isinstance(name, str) or name not in series:
            raise SmgridError(f"{source} has no series {shown(name)} to compare. {choices}")
        if product[name].dims != product[names[0]].dims:
            raise SmgridError(
                f"{source}: {names[0]} and {name} have different dimensions. Take one at a time."
            )
    return list(dict.fromkeys(map(str, names)))


def _days(times: np.ndarray) -> np.ndarray:
    """Days since the first year began, in years of 365 days: 29 February counts as the 28th."""
    index = pd.DatetimeIndex(times)
    year, day = index.year.to_numpy(np.int64), index.day_of_year.to_numpy(np.int64) - 1
    return (year - year[0]) * kernel.YEAR + day - (index.is_leap_year & (day >= 31 + 28))


def _base_period(product: xr.Dataset, start: Any, end: Any) -> BasePeriod:
    source, seconds = source_of(product), product["time"].values.astype("M8[s]").astype(np.int64)
    earliest = seconds[0] if start is None else parse_period("base period's start", start)[0]
    latest = seconds[-1] if end is None else parse_period("base period's end", end)[1]
    if start is not None and end is not None and earliest > latest:
        raise SmgridError(f"The base period's start, {start}, is after its end, {end}.")
    first, stop = int(seconds.searchsorted(earliest)), int(seconds.searchsorted(latest, "right"))
    step = float(np.median(np.diff(seconds))) if seconds.size > 1 else 0.0
    days = (seconds[stop - 1] - seconds[first] + step) / DAY if stop > first else 0
    runs = f"{source} runs from {show(seconds[0])} to {show(seconds[-1])}"
    if days < kernel.FEWEST_YEARS * kernel.YEAR - _SPARE_DAYS or stop - first < kernel.FEWEST_YEARS:
        whole = (first, stop) == (0, seconds.size)
        remedy = "Use a longer record."
        if not whole:
            remedy = f"Widen {option('base_start')} and {option('base_end')}, or leave them out."
        raise SmgridError(
            f"{runs}, which {'is' if whole else 'gives the base period'} {days:,.0f} days. A "
            f"climatology needs three years or more. {remedy}"
        )
    ends = show(seconds[first]), show(seconds[stop - 1])
    if max(seconds[0] - earliest, latest - seconds[-1]) > step + _SPARE_DAYS * DAY:
        warn(f"{runs}, so the base period is only {ends[0]} to {ends[1]}.")
    return BasePeriod(first, stop, *ends, days / 365.25, step / DAY)


def _caution(base: BasePeriod, window_days: int) -> str | None:
    """What a short base period means for the rarest classes."""
    if round(base.years) >= NORMAL_YEARS:
        return None
    text = (
        f"The base period has {base.years:.1f} years, which is short for the rarest classes. D3 "
        "and D4 stand for a drought of once in 20 and 50 years, but here mean only the driest of "
        "these years."
    )
    sample = np.ceil(base.years - 0.05) * max((2 * window_days + 1) / base.step_days, 1)
    lowest = 50 / round(sample)
    if absent := [f"D{i}" for i, limit in enumerate(kernel.CLASS_LIMITS) if limit < lowest]:
        text = (
            f"The base period has {base.years:.1f} years, so at this step a value is ranked among "
            f"about {sample:.0f}. No percentile is then below {lowest:.1f}, and "
            f"{' and '.join(absent)} cannot occur, however dry the soil is."
        )
    return text


_MAP_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "status": coded(Status, "whether each of the pixel's values has a result, or why not"),
    "base_years": {"units": "1", "long_name": "mean number of years that a value is compared with"},
}


def _attributes(
    series: xr.DataArray, kind: str, base: BasePeriod, caution: str | None
) -> dict[str, Any]:
    known = VARIABLES.get(str(series.name), {}) | series.attrs
    what = known.get("long_name", str(series.name).replace("_", " "))
    attributes: dict[str, Any] = {
        "long_name": f"{kind.replace('_', ' ')} of {what}",
        "base_period": f"{base.start} to {base.end} UTC",
    }
    if kind == "percentile":
        return attributes | {"units": "percent"}
    if kind == "anomaly":
        return attributes | ({"units": known["units"]} if "units" in known else {})
    codes = {"flag_values": np.array(list(CLASSES), np.int8)}
    attributes |= codes | {"flag_meanings": " ".join(CLASSES.values())}
    return attributes | ({"comment": caution} if caution else {})


def status_warning(result: xr.Dataset) -> str | None:
    """What to tell the user if no value has a result. It reads ``status``."""
    if not np.isin(result["status"].values, (Status.NO_DATA, Status.TOO_FEW_YEARS)).all():
        return None
    return (
        "No pixel has values at the same time of year in three years of the base period, so every "
        "result is missing."
    )
