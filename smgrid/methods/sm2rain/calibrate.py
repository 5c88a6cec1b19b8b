"""``calibrate``: SM2RAIN's parameters for each place, or for each class of places."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.options import check_choice, check_number, shown
from smgrid.cube.blocks import by_pixel, columns, map_kernel, rows, shaped
from smgrid.cube.normalise import as_given
from smgrid.cube.schema import check_range, source_of
from smgrid.grids.slots import Moment, Slots
from smgrid.ingestion.inputs import CubeLike, as_cube
from smgrid.methods.sm2rain.estimate import estimate, score
from smgrid.methods.sm2rain.inputs import (
    Block,
    Setting,
    forcing_of,
    moisture_of,
    open_input,
    products_of,
    rain_in_fill,
    rain_of,
    series_of,
)
from smgrid.methods.sm2rain.parameters import (
    PARAMETERS,
    RAIN_CLASSES,
    RANGE,
    Status,
    annual_rain_of,
    by_class,
    labelled,
    rain_class,
)
from smgrid_kernels.sm2rain_fit import fit

FEWEST_WINDOWS = 30
_COLUMNS = len(PARAMETERS) + 1  # and the RMSE
_MOST_PLACES = 2000  # in a class; more would cost memory and change nothing


@dataclass(frozen=True)
class _Model:
    window: int
    equation: str
    filter: str | None

    def __post_init__(self) -> None:
        check_number("window", self.window, whole=True, least=1)
        check_choice("equation", self.equation, ("simple", "full"))
        if self.filter is not None:
            check_choice("filter", self.filter, ("constant", "variable"))

    @property
    def free(self) -> np.ndarray:
        return np.array([self.equation == "full", bool(self.filter), self.filter == "variable"])

    @property
    def names(self) -> list[str]:
        return [*PARAMETERS[:3], *np.array(PARAMETERS[3:])[self.free].tolist()]


def calibrate(
    cube: CubeLike,
    window: int = 1,
    *,
    equation: str = "simple",
    filter: str | None = None,
    classes: str | xr.DataArray | None = None,
    better_half: bool = False,
    until: Moment | None = None,
    keep_frozen: bool = False,
    allow_circular: bool = False,
    holdout: float | None = None,
    daily: str | None = None,
) -> xr.Dataset:
    """Find the parameters that bring rain from soil moisture closest to the cube's own rain.

    Lazy on Dask input, except with ``classes``. docs/sm2rain.md has the equations and bounds.

    Parameters
    ----------
    cube
        A Dataset, a path or a table, on even time steps. It needs ``soil_moisture`` (m3 m-3) or
        ``degree_of_saturation`` (%), and ``precipitation`` (mm over the step that ends at each
        time stamp). The path of a product brings its cube's weather too.
    window
        How many steps are summed before the RMSE is taken.
    equation
        ``simple``, or ``full`` with evapotranspiration and runoff, which needs ``lat`` and
        ``air_temperature`` (K).
    filter
        An exponential filter for noisy data, with a ``constant`` or a ``variable`` time constant.
    classes
        Pool places by class: ``"rain"`` for the six of annual rain in Do et al. (2024), or a map
        of labels, or its name in the cube.
    better_half
        Pool only the half of each class whose own calibrations have the highest R.
    until
        Calibrate up to this ISO date, and score the rest as ``holdout_rmse`` and so on.
    keep_frozen
        Also use steps whose ``air_temperature`` is below 0 °C.
    allow_circular
        Accept soil moisture that was filled using rain, though the result is then no evidence.
    holdout
        In place of ``until``, the share of the record to leave out at its end, such as 1 / 3.
    daily
        ``dct`` or ``linear``: first fill a satellite's passes to daily steps, as ``daily`` does.

    Returns
    -------
    xarray.Dataset
        For each place ``z`` (mm), ``a`` (mm day-1), ``b``, any of ``c``, ``t_base`` (days) and
        ``t_pot``, ``status``, and ``rmse`` (mm a window). Without ``classes``, also the range
        ``moisture_min`` to ``moisture_max``; with them, ``class_z`` and so on for each class.
        With ``until``, ``holdout`` or ``classes``, the other scores of ``score``.

    Raises
    ------
    SmgridError
        For an unsuitable input or option, or soil moisture that was filled using rain.

    Examples
    --------
    >>> parameters = smgrid.sm2rain.calibrate(smgrid.sample(), daily="linear", holdout=1 / 3)
    >>> parameters["z"].dims, "holdout_rmse" in parameters
    (('y', 'x'), True)
    """
    model, given = _Model(window, equation, filter), open_input(cube)
    cube = series_of(given, daily)
    moisture = moisture_of(cube, allow_circular)
    rain = rain_of(cube, moisture)
    if better_half and classes is None:
        raise SmgridError(
            f"{option('better_half')} chooses within a class, so it needs {option('classes')} too."
        )
    steps = _calibration_steps(cube, until, holdout)
    held_out = steps < cube.sizes["time"]
    early = cube.isel(time=slice(steps))
    setting = Setting.of(early, equation == "full", keep_frozen)
    arrays = forcing_of(early, moisture.isel(time=slice(steps)), setting.full)
    arrays.append(rain.isel(time=slice(steps)))
    fit = map_kernel(
        _fit_each,
        by_pixel(*arrays),
        {"table": (float, "parameter"), "range": (float, "end"), "status": (np.uint8,)},
        sizes={"parameter": _COLUMNS, "end": len(RANGE)},
        model=model,
        setting=setting,
    )
    table, status = fit["table"], fit["status"]
    results = {name: table[..., PARAMETERS.index(name)] for name in model.names}
    results |= columns(fit["range"], RANGE) | {"status": status, "rmse": table[..., -1]}
    record = asdict(model) | {
        "window": int(window),
        "cube": source_of(cube),
        "products": products_of(cube),
        "variable": moisture.name,
        "step_days": setting.step_days,
        "calibrated": np.datetime_as_string(early["time"].values[[0, -1]], "m").tolist(),
        "keep_frozen": setting.keep_frozen,
        "circular": bool(rain_in_fill(cube)),
    }
    parameters = labelled(results, moisture, cube.attrs, record)

    def scores(part: xr.Dataset, first: int = 0) -> dict[str, xr.DataArray]:
        estimated = estimate(part, parameters, allow_circular=True)["precipitation"]
        later = slice(first, None)
        found = score(estimated.isel(time=later), part["precipitation"].isel(time=later), window)
        return {str(name): array for name, array in found.items()}

    if classes is not None:
        position, labels = _classes_of(classes, early, status)
        skill = scores(early)["pearson"].compute()
        results = _pool(arrays, position, len(labels), skill, better_half, model, setting)
        results["own_pearson"] = skill.assign_attrs(long_name="R of the place's own calibration")
        record |= {"pooled": True, "better_half": bool(better_half)}
        record["classes"] = classes if isinstance(classes, str) else "labels"
        parameters = labelled(results, moisture, cube.attrs, record)
        if not results["class_places"].any():
            warn(
                "No class has a place that can be calibrated. A class of rain needs rain in every "
                "month of the year."
            )
    if classes is not None or held_out:
        results |= scores(early)
    if held_out:
        results |= {f"holdout_{name}": each for name, each in scores(cube, steps - 1).items()}
    parameters = labelled(results, moisture, cube.attrs, record)
    if classes is not None:
        parameters = parameters.assign_coords({"class": labels}).compute()
    return as_given(parameters, given)


def _calibration_steps(cube: xr.Dataset, until: Moment | None, holdout: float | None) -> int:
    """How many steps are fitted. The rest are left out, to be scored."""
    times = cube["time"].values
    if holdout is not None:
        check_number("holdout", holdout, above=0, below=1)
        if until is not None:
            raise SmgridError("Give either until or holdout, and not both.")
        last = int(times.size * (1 - holdout) + 1e-9)
        return min(max(last + 1, 2), times.size)
    if until is None:
        return times.size
    seconds = times.astype("datetime64[s]").astype(np.int64)
    steps = int(np.searchsorted(seconds, Slots(1, 0).between(None, until).stop))
    if not 2 <= steps < times.size:
        first, last = np.datetime_as_string(times[[0, -1]], "D")
        raise SmgridError(f"{source_of(cube)} runs from {first} to {last}; {until} is not within.")
    return steps


def _fit_each(*arrays: np.ndarray, model: _Model, setting: Setting) -> tuple[np.ndarray, ...]:
    """Fit each pixel of a block. Returns its parameters with the RMSE, its range and its status."""
    block, known, rain = _prepared(arrays, setting)
    status = np.full(len(rain), Status.FITTED, np.uint8)
    low, high = block.ranges.T
    most = np.fmax.reduce(rain, axis=1)
    status[np.isnan(most)] = Status.TOO_SHORT
    status[np.isnan(most) & block.frozen.any(axis=1)] = Status.ALL_FROZEN
    status[np.isnan(known)] = Status.NO_RAIN_DATA
    status[low == high] = Status.CONSTANT
    status[np.isnan(high)] = Status.NO_DATA

    wanted = np.flatnonzero(status == Status.FITTED)
    table = np.full((len(rain), _COLUMNS), np.nan)
    table[wanted], windows = _fit(
        block, rain, np.column_stack([wanted, wanted + 1]), model, setting
    )
    status[wanted[np.isnan(table[wanted, 0])]] = Status.NEVER_RISES
    status[wanted[most[wanted] <= 0]] = Status.NO_RAIN
    status[wanted[windows < FEWEST_WINDOWS]] = Status.TOO_SHORT
    table[status != Status.FITTED] = np.nan
    return shaped(block.pixels, table, block.ranges, status)


def _fit_together(*arrays: np.ndarray, model: _Model, setting: Setting) -> np.ndarray:
    """One parameter vector for all the pixels, each of which could be fitted alone."""
    block, _, rain = _prepared(arrays, setting)
    return _fit(block, rain, np.array([[0, len(rain)]]), model, setting)[0][0, :-1]


def _prepared(arrays: tuple, setting: Setting) -> tuple[Block, np.ndarray, np.ndarray]:
    """The block, each pixel's highest rain, and the rain with NaN where it cannot be used."""
    moisture, temperature, flag, lat, rain = arrays
    block = Block.of(moisture, temperature, flag, lat, setting)
    rain = rows(rain, block.pixels, rain.shape[-1])
    known = check_range("precipitation", rain, setting.source)[1]
    unusable = block.unusable | np.isnan(block.moisture)
    return block, known, np.where(unusable, np.float32(np.nan), rain)


def _fit(
    block: Block, rain: np.ndarray, groups: np.ndarray, model: _Model, setting: Setting
) -> tuple[np.ndarray, np.ndarray]:
    table, windows = np.full((len(groups), _COLUMNS), np.nan), np.zeros(len(groups), int)
    series = (block.moisture, rain, block.demand, block.ranges)
    fit(*series, groups, model.free, int(model.window), setting.step_days, table, windows)
    return table, windows


def _classes_of(
    classes: str | xr.DataArray, cube: xr.Dataset, places: xr.DataArray
) -> tuple[xr.DataArray, list[str]]:
    """Each place's index in the list of labels (-1 for none), and that list."""
    if isinstance(classes, str) and classes == "rain":
        position, labels = rain_class(annual_rain_of(cube)), list(RAIN_CLASSES)
    else:
        named = isinstance(classes, str) and classes in cube.variables
        given = cube[classes] if named else classes
        if isinstance(given, xr.DataArray):
            given = as_cube(given.rename("labels"))["labels"]
        if not isinstance(given, xr.DataArray) or not given.sizes.items() <= places.sizes.items():
            raise SmgridError(
                "classes must be 'rain', the name of a map in the cube (such as network), or a "
                f"map of labels on {dict(places.sizes)}, not {shown(classes)}."
            )
        values = pd.Series(given.values.ravel().tolist())
        codes, found = pd.factorize(values.mask(values == ""), sort=True)
        position = xr.DataArray(codes.reshape(given.shape).astype(np.int16), dims=given.dims)
        labels = list(map(str, found))
    return xr.DataArray(position.variable.set_dims(places.sizes)), labels


def _pool(
    arrays: list[xr.DataArray],
    position: xr.DataArray,
    count: int,
    skill: xr.DataArray,
    better_half: bool,
    model: _Model,
    setting: Setting,
) -> dict[str, xr.DataArray]:
    """Fit each class. ``skill`` is the R of each place's own fit, or NaN if it has none."""
    table, used = np.full((count, len(PARAMETERS)), np.nan), np.zeros(count, np.int32)
    correlation = skill.transpose(*position.dims).values.ravel()
    for number in range(count):
        members = np.flatnonzero((position.values.ravel() == number) & ~np.isnan(correlation))
        if better_half:
            members = np.sort(members[np.argsort(-correlation[members])[: (members.size + 1) // 2]])
        if members.size:
            members = members[:: -(-members.size // _MOST_PLACES)]
            series = _member_series(arrays, position, members)
            table[number] = _fit_together(*series, model=model, setting=setting)
            used[number] = members.size
    columns = {name: table[:, PARAMETERS.index(name)] for name in model.names}
    status = np.where(used > 0, Status.FITTED, Status.EMPTY_CLASS).astype(np.uint8)
    own = columns | {"places": used, "status": status}
    listed = {f"class_{name}": xr.DataArray(values, dims="class") for name, values in own.items()}
    return by_class(position, columns) | listed


def _member_series(
    arrays: list[xr.DataArray], position: xr.DataArray, members: np.ndarray
) -> list[np.ndarray]:
    indices = np.unravel_index(members, position.shape) if position.ndim else ()
    chosen = {d: xr.Variable("member", i) for d, i in zip(position.dims, indices, strict=True)}
    series = []
    for array in arrays:
        (axis,) = set(array.dims) - set(position.dims)
        own = array.variable.isel(chosen, missing_dims="ignore")
        series.append(own.set_dims({"member": members.size, axis: array.sizes[axis]}).values)
    return series
