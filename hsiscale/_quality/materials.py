"""Plausible reflectance spectra from 400 to 2500 nm, drawn as smooth continua with absorption features."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from hsiscale._arrays import Floats

Features = tuple[tuple[float, float, float], ...]  # centre and width in nm, and optical depth

_KNOTS = (400, 480, 550, 670, 760, 1000, 1300, 1650, 2200, 2500)
_WATER: Features = ((975, 35, 0.05), (1195, 50, 0.13), (1450, 65, 0.95), (1935, 75, 1.7), (2550, 210, 1.1))
_CELLULOSE: Features = ((1730, 35, 0.08), (2100, 55, 0.2), (2310, 40, 0.16))
_IRON: Features = ((490, 40, 0.15), (890, 90, 0.14))
_CLAY: Features = ((1410, 18, 0.12), (1910, 30, 0.2), (2165, 15, 0.1), (2207, 16, 0.24))

# Reflectance in per cent at the knots, and the features cut into it.
_SURFACES: dict[str, tuple[tuple[float, ...], Features]] = {
    "straw": ((7, 12, 18, 25, 31, 40, 45, 43, 33, 22), _CELLULOSE),
    "loam": ((4, 6, 9, 13, 17, 24, 30, 33, 30, 26), _CLAY[:2]),
    "clay": ((6, 10, 15, 23, 28, 34, 41, 44, 41, 33), _IRON + _CLAY),
    "water": ((4, 5.5, 7, 3.5, 1.5, 0.6, 0.4, 0.3, 0.2, 0.2), ()),
    "asphalt": ((8, 9, 10, 11, 12, 13, 15, 17, 18, 17), ((1725, 20, 0.05), (2310, 25, 0.08))),
    "concrete": ((18, 23, 27, 30, 32, 34, 37, 39, 36, 31), ((1930, 45, 0.15), (2340, 30, 0.18))),
    "tile": ((5, 7, 10, 27, 33, 37, 46, 50, 48, 42), _IRON),
    "metal": ((27, 33, 34, 33, 31, 29, 38, 46, 52, 54), ((1020, 110, 0.25),)),
}
# Plateau in the near infrared, chlorophyll, position of the red edge in nm, leaf water.
_PLANTS = {"grass": (0.46, 0.75, 712, 0.7), "crop": (0.56, 1.0, 722, 1.0), "forest": (0.33, 1.15, 718, 1.25)}

MATERIALS = (*_SURFACES, *_PLANTS)


def reflectances(wavelengths: Floats) -> Floats:
    """(material, band), in the order of MATERIALS."""
    surfaces = [
        PchipInterpolator(_KNOTS, continuum)(wavelengths) / 100 * np.exp(-bells(wavelengths, features))
        for continuum, features in _SURFACES.values()
    ]
    return np.array(surfaces + [_plant(wavelengths, *traits) for traits in _PLANTS.values()], np.float32)


def water_absorption(wavelengths: Floats) -> Floats:
    return bells(wavelengths, _WATER) + 0.4 / (1 + np.exp((1400 - wavelengths) / 60))


def _plant(wavelengths: Floats, plateau: float, chlorophyll: float, red_edge: float, water: float) -> Floats:
    pigments = 2.4 - bells(wavelengths, ((552, 33, 0.85), (615, 30, 0.3)))
    visible = 1 / (1 + np.exp((wavelengths - red_edge) / 13))
    dry_matter = 0.4 * bells(wavelengths, _CELLULOSE) + bells(wavelengths, ((2300, 250, 0.3),))
    return plateau * np.exp(
        -(chlorophyll**0.6) * pigments * visible - water * water_absorption(wavelengths) - dry_matter
    )


def bells(wavelengths: Floats, features: Features) -> Floats:
    """The sum of Gaussian features."""
    curves = (depth * np.exp(-0.5 * ((wavelengths - centre) / width) ** 2) for centre, width, depth in features)
    return sum(curves, np.zeros(len(wavelengths)))
