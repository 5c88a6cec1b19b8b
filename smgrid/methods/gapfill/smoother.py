"""The Kalman smoother, mapped over a cube, and the priors of its model for satellites."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from smgrid.core.variables import described
from smgrid.cube.blocks import by_pixel, columns, map_kernel, rows, shaped
from smgrid.cube.schema import source_of, step_days
from smgrid.methods.gapfill import probes
from smgrid.methods.gapfill.inputs import (
    Options,
    check_earlier,
    checked_rows,
    flag_frozen,
    inputs_of,
    whole_steps,
)
from smgrid.methods.gapfill.product import Status
from smgrid_kernels.smoother_fit import fit
from smgrid_kernels.smoother_run import finish, run
from smgrid_kernels.two_stores import COUNT, RESIDUAL, SATURATION


class Prior(NamedTuple):
    units: str
    meaning: str
    centre: float
    spread: float  # a standard deviation; of the logarithm, if ``logarithmic``
    logarithmic: bool = True


_MOISTURE, _RATE = "m3 m-3", "day-1"

# These come from fits to half of the real pixels in docs/smoother.md, rounded and widened. The
# seasonal terms are centred on 0, so that both hemispheres are treated alike.
PRIORS = {
    "delta_z": Prior("mm", "hydrologic depth", 60, 0.8),
    # These two centres are added to the 2nd percentile and the highest of the retrievals.
    "residual": Prior(_MOISTURE, "level that the soil dries towards", -0.015, 0.03, False),
    "saturation": Prior(_MOISTURE, "level that rain wets towards", 0.01, 0.045, False),
    "drying_rate": Prior(_RATE, "drying of the surface towards the slow store", 0.3, 0.6),
    "recharge_rate": Prior(_RATE, "wetting of the slow store by the surface", 0.08, 1.0),
    "slow_drying_rate": Prior(_RATE, "drying of the slow store", 0.09, 0.7),
    "season_cos": Prior("1", "log of drying at the new year over its mean", 0, 0.8, False),
    "season_sin": Prior("1", "log of drying in early April over its mean", 0, 0.5, False),
    "season_wetting": Prior("1", "how far wetting follows the season", 0.6, 0.5, False),
    "rain_drying": Prior("1", "log of drying in rain over drying without", -0.8, 0.8, False),
    "rain_bias": Prior(_MOISTURE, "shift of a retrieval in rain", 0, 0.015, False),
    "frost_bias": Prior("1", "relative shift of a retrieval in frost", -0.35, 0.3, False),
    "warming_bias": Prior("K-1", "shift of a retrieval per K of warming a day", -1e-3, 1e-3, False),
    "pass_bias": Prior(
        _MOISTURE, "half the step from the 0-11 UTC pass to the other", 0, 0.01, False
    ),
    "state_noise": Prior(_MOISTURE, "error that the model gains in a day", 0.006, 0.6),
    "wetting_noise": Prior("1", "relative error of wetting", 0.7, 0.5),
    "drying_noise": Prior(
        "1", "error gained in a day, relative to the surface's excess", 0.09, 0.7
    ),
    "shower_noise": Prior(_MOISTURE, "further error gained in a day of rain", 0.015, 0.8),
    "retrieval_noise": Prior(_MOISTURE, "error of a retrieval on dry soil", 0.007, 0.8),
    "wet_noise": Prior("1", "error of a retrieval, relative to the soil's water", 0.055, 0.8),
    "rain_noise": Prior(_MOISTURE, "further error of a retrieval in rain", 0.014, 0.7),
    "frost_noise": Prior(_MOISTURE, "further error of a retrieval in frost", 0.014, 0.9),
}


FEWEST_RETRIEVALS = probes.FEWEST_READINGS
PARAMETERS = (*PRIORS, "phi", "uncertainty_scale")
_PHI, _SCALE = COUNT, COUNT + 1
# A site has the model whose parameters it has. Another model for probes needs other names.
PROBE_PARAMETERS = tuple(f"probe_{name}" for name in probes.PARAMETERS)

_DESCRIPTIONS = {
    "soil_moisture_smoothed": ("m3 m-3", "surface soil moisture, with retrievals denoised too"),
    "soil_moisture_uncertainty": (
        "m3 m-3",
        "standard deviation of a retrieval about the smoothed value",
    ),
    "uncertainty_scale": ("1", "widening of the uncertainty for the error of the parameters"),
    "rmse": ("m3 m-3", "root-mean-square error of each retrieval estimated from the others"),
    **{name: (prior.units, prior.meaning) for name, prior in PRIORS.items()},
    **dict.fromkeys(PROBE_PARAMETERS, ("1", "parameter of the model for probes; else NaN")),
}
ATTRIBUTES = described(_DESCRIPTIONS)
_OUTPUTS = {
    "soil_moisture": (np.float32, "time"),
    "soil_moisture_smoothed": (np.float32, "time"),
    "soil_moisture_uncertainty": (np.float32, "time"),
    "flag": (np.uint8, "time"),
    "status": (np.uint8,),
    "rmse": (np.float32,),
    "table": (np.float32, "parameter"),
    "probe_table": (np.float32, "probe_parameter"),
}


def smooth(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options
) -> dict[str, xr.DataArray]:
    earlier = []
    if parameters is not None:
        check_earlier(parameters, cube["soil_moisture"], PARAMETERS)
        earlier = [parameters[list(PARAMETERS)].to_dataarray("parameter")]
        if all(name in parameters for name in PROBE_PARAMETERS):
            earlier.append(parameters[list(PROBE_PARAMETERS)].to_dataarray("probe_parameter"))
    on_points = cube["soil_moisture"].ndim <= 2  # the cells of a grid are never probes
    results = map_kernel(
        _smooth_block,
        by_pixel(*inputs_of(cube), *earlier),
        _OUTPUTS,
        core=("time", "parameter", "probe_parameter"),
        sizes={"parameter": len(PARAMETERS), "probe_parameter": len(probes.PARAMETERS)},
        calendar=calendar_of(cube),
        clock=_clock_of(cube),
        on_points=on_points,
        step_days=step_days(cube),
        options=settings,
        source=source_of(cube),
    )
    table, of_probes = results.pop("table"), results.pop("probe_table")
    return results | columns(table, PARAMETERS) | columns(of_probes, PROBE_PARAMETERS * on_points)


def probes_in(product: Mapping[Any, xr.DataArray]) -> xr.DataArray:
    """Whether each place has the model for probes."""
    first = product.get(PROBE_PARAMETERS[0])
    return xr.zeros_like(product["status"], bool) if first is None else first.notnull()


def calendar_of(cube: xr.Dataset) -> np.ndarray:
    """For each step: the year's cosine and sine, and which of a day's two passes it is."""
    dates = cube["time"].dt
    angle = 2 * np.pi * dates.dayofyear.values / 365.25
    passes = np.where(dates.hour.values < 12, -1, 1) * (step_days(cube) == 0.5)
    return np.column_stack([np.cos(angle), np.sin(angle), passes]).astype(np.float32)


def _clock_of(cube: xr.Dataset) -> np.ndarray:
    """For each step: the day's cosine and sine, or zeros if the steps do not resolve the day."""
    times = cube["time"].values
    angle = 2 * np.pi * ((times - times.astype("datetime64[D]")) / np.timedelta64(1, "D"))
    return np.column_stack([np.cos(angle), np.sin(angle)]) * (step_days(cube) < 1)


def prior_centres(moisture: np.ndarray) -> np.ndarray:
    """The priors' centres, as a row for each (pixel, time) series. Each must have retrievals."""
    ordered = np.sort(moisture, axis=1)  # NaN goes last
    last, pixels = np.count_nonzero(~np.isnan(moisture), axis=1) - 1, np.arange(len(moisture))
    centres = np.tile([float(prior.centre) for prior in PRIORS.values()], (len(moisture), 1))
    centres[:, RESIDUAL] += ordered[pixels, last // 50]
    centres[:, SATURATION] += ordered[pixels, last]
    return centres


def _smooth_block(
    moisture: np.ndarray,
    rain: np.ndarray,
    porosity: np.ndarray,
    temperature: np.ndarray,
    *earlier: np.ndarray,
    calendar: np.ndarray,
    clock: np.ndarray,
    on_points: bool,
    step_days: float,
    options: Options,
    source: str,
) -> tuple[np.ndarray, ...]:
    pixels = moisture.shape[:-1]
    checked = checked_rows(moisture, rain, porosity, temperature, source)
    moisture, rain, porosity, lowest, highest, most_rain = checked
    forcing = (
        moisture,
        rain,
        rows(temperature, pixels, temperature.shape[-1]),
        calendar,
        step_days,
    )

    status = np.full(len(moisture), Status.FITTED, np.uint8)
    count = np.count_nonzero(~np.isnan(moisture), axis=1)
    of_probes = np.full((len(moisture), len(probes.PARAMETERS)), np.nan, np.float32)
    if earlier:
        table = rows(earlier[0], pixels, len(PARAMETERS)).copy()
        if earlier[1:]:
            of_probes[:] = rows(earlier[1], pixels, len(probes.PARAMETERS))
        status[np.isnan(table[:, 0]) & np.isnan(of_probes[:, 0])] = Status.NO_PARAMETERS
    else:
        status[count < FEWEST_RETRIEVALS] = Status.TOO_FEW_RETRIEVALS
        status[(lowest == highest) & (count > 1)] = Status.CONSTANT
    status[np.isnan(most_rain)] = Status.NO_RAIN_DATA
    status[count == 0] = Status.NO_DATA

    def probe(pixel: int) -> tuple[np.ndarray, np.ndarray, float]:
        cycles = np.column_stack([calendar[:, :2], clock])
        tape = probes.tape_of(rain[pixel], forcing[2][pixel], cycles, step_days)
        return moisture[pixel], tape, step_days

    if not earlier:
        are_probes = on_points and probes.are_probes(moisture, step_days)
        for pixel in np.flatnonzero((status == Status.FITTED) & are_probes).tolist():
            of_probes[pixel] = probes.fit(*probe(pixel))
        table = _fit(forcing, (status == Status.FITTED) & np.isnan(of_probes[:, 0]), count)
    unfitted = np.isnan(table[:, 0]) & np.isnan(of_probes[:, 0])
    status[(status == Status.FITTED) & unfitted] = Status.NOT_CONVERGED
    phi = np.fmax(table[:, _PHI], np.fmax(porosity, highest))
    table[:, _PHI] = np.where(unfitted, np.nan, phi)

    # The run takes the parameters as they are stored, so that they reproduce the product.
    usable = np.where((status == Status.FITTED)[:, None], table[:, :COUNT], np.nan).astype(float)
    smoothed, uncertainty = np.full_like(moisture, np.nan), np.full_like(moisture, np.nan)
    rmse = np.full(len(moisture), np.nan, np.float32)
    if not np.isnan(usable).all():
        run(*forcing, usable, smoothed, uncertainty, rmse)
    uncertainty *= table[:, _SCALE, None]
    for pixel in np.flatnonzero((status == Status.FITTED) & ~np.isnan(of_probes[:, 0])).tolist():
        results = probes.run(*probe(pixel), of_probes[pixel].astype(float))
        smoothed[pixel], uncertainty[pixel], rmse[pixel] = results
    limits = np.column_stack([np.fmin(lowest, np.float32(options.floor)), phi])
    filled, flags = np.empty_like(moisture), np.empty(moisture.shape, np.uint8)
    long_gap = whole_steps(options.long_gap_days, step_days)
    finish(moisture, rain, limits, long_gap, smoothed, filled, flags)
    flag_frozen(flags, temperature, pixels)
    return shaped(pixels, filled, smoothed, uncertainty, flags, status, rmse, table, of_probes)


def _fit(forcing: tuple, wanted: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The parameter table, without phi; NaN for pixels that are not ``wanted``."""
    parameters, freedom = np.full((len(wanted), COUNT), np.nan), np.full(len(wanted), np.nan)
    parameters[wanted] = prior_centres(forcing[0][wanted])
    spreads = np.array([prior.spread for prior in PRIORS.values()])
    logarithmic = np.array([prior.logarithmic for prior in PRIORS.values()])
    if wanted.any():  # a table of probes need not wait for this kernel to compile
        fit(*forcing, spreads, logarithmic, parameters, freedom)
    # Akaike's final prediction error: a fit is further from new data than from its own.
    scale = np.sqrt((count + freedom) / (count - freedom))
    return np.column_stack([parameters, np.full(len(wanted), np.nan), scale]).astype(np.float32)
