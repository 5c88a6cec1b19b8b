"""Vertically polarised emission of soil and canopy at 1.41 GHz, and its inverse.

TB = T [(1 - r) g + (1 - albedo) (1 - g) (1 + r g)], with g = exp(-opacity) along the slant path,
and r the Fresnel reflectivity times exp(-h cos^2 angle). Permittivity is as Mironov et al. (2009).
"""

import numpy as np

from smgrid_kernels.jit import kernel

_ANGULAR = 2 * np.pi * 1.41e9
_VACUUM = 8.854e-12
_AT_HIGH_FREQUENCY = 4.9


@kernel
def _water_index(static: float, relaxation: float, conductivity: float) -> complex:
    debye = _AT_HIGH_FREQUENCY + (static - _AT_HIGH_FREQUENCY) / (1 - 1j * _ANGULAR * relaxation)
    return np.sqrt(debye + 1j * conductivity / (_ANGULAR * _VACUUM))


@kernel
def _soil(clay: float) -> tuple[complex, complex, complex, float]:
    """The refractive index of dry soil, what bound and free water add, and the most that binds."""
    dry = complex(1.634 - 0.539 * clay + 0.2748 * clay**2, 0.03952 - 0.04038 * clay)
    static = 79.8 - 85.4 * clay + 32.7 * clay**2
    bound = _water_index(static, 1.062e-11 + 3.45e-12 * clay, 0.3112 + 0.467 * clay)
    free = _water_index(100.0, 8.5e-12, 0.3631 + 1.217 * clay)
    return dry, bound - 1, free - 1, 0.02863 + 0.30673 * clay


@kernel
def _fresnel(moisture: float, soil: tuple[complex, complex, complex, float], cos: float) -> float:
    dry, bound, free, most = soil
    index = dry + bound * min(moisture, most) + free * max(moisture - most, 0.0)
    permittivity = index * index
    root = np.sqrt(permittivity - (1 - cos * cos))
    return abs((permittivity * cos - root) / (permittivity * cos + root)) ** 2


@kernel
def _terms(surface: np.ndarray) -> tuple[float, float, float]:
    """a and b in TB = a - b r, for the reflectivity r of smooth soil; then the angle's cosine."""
    temperature, opacity, albedo, roughness, _, angle = surface
    through, cos = np.exp(-opacity), np.cos(np.radians(angle))
    canopy = (1 - albedo) * (1 - through)
    rough = np.exp(-roughness * cos * cos)
    return temperature * (through + canopy), temperature * through * (1 - canopy) * rough, cos


@kernel
def emit(moisture: np.ndarray, surfaces: np.ndarray, brightness: np.ndarray) -> None:
    """A row of ``surfaces`` is temperature, opacity, albedo, roughness, clay and angle (°)."""
    for i in range(moisture.size):
        black, per_reflectivity, cos = _terms(surfaces[i])
        brightness[i] = black - per_reflectivity * _fresnel(moisture[i], _soil(surfaces[i, 4]), cos)


@kernel
def retrieve(brightness: np.ndarray, surfaces: np.ndarray, moisture: np.ndarray) -> None:
    """The inverse of ``emit``, by the Illinois method; NaN where none from 0 to 1 fits."""
    for i in range(brightness.size):
        moisture[i] = np.nan
        if np.isnan(brightness[i]):
            continue
        black, per_reflectivity, cos = _terms(surfaces[i])
        wanted, soil = (black - brightness[i]) / per_reflectivity, _soil(surfaces[i, 4])
        old, new = 0.0, 1.0
        at_old, at_new = _fresnel(old, soil, cos) - wanted, _fresnel(new, soil, cos) - wanted
        if not at_old <= 0 < at_new:
            continue
        for _ in range(60):
            guess = new - at_new * (new - old) / (at_new - at_old)
            miss = _fresnel(guess, soil, cos) - wanted
            old, at_old = (new, at_new) if miss * at_new < 0 else (old, at_old / 2)
            new, at_new = guess, miss
            if abs(miss) < 1e-10:
                break
        moisture[i] = new
