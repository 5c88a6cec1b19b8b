"""The smoother's parameters, in the kernels' order, and what is assumed of them before the fit."""

from typing import NamedTuple


class Prior(NamedTuple):
    units: str
    meaning: str
    centre: float
    spread: float  # a standard deviation; of the logarithm, if ``logarithmic``
    logarithmic: bool = True


_MOISTURE, _RATE = "m3 m-3", "day-1"

# Rounded from the fits to half of the real pixels in docs/smoother.md, and then widened. The
# seasons have no centre, so that both hemispheres are alike.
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
