"""Rain from soil moisture, after Do et al. (2024). docs/sm2rain.md describes the method."""

from smgrid.methods.sm2rain.calibrate import calibrate
from smgrid.methods.sm2rain.estimate import estimate, score
from smgrid.methods.sm2rain.inputs import daily
from smgrid.methods.sm2rain.parameters import preset
from smgrid.methods.sm2rain.proxy import proxy

__all__ = ["calibrate", "daily", "estimate", "preset", "proxy", "score"]
