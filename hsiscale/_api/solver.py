"""Joins a model to the statistics of the cube that it is to restore."""

import warnings
from dataclasses import replace

import numpy as np

from hsiscale._api.parameters import CheckedParameters
from hsiscale._arrays import Floats, Mask
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._models.tile_solver import TileSolver
from hsiscale._survey.statistics import Statistics


def make_solver(
    checked: CheckedParameters,
    stats: Statistics,
    shape: tuple[int, int, int],
    wavelengths: Floats | None,
    good_bands: Mask,
) -> TileSolver:
    check_bands(stats, shape[0], wavelengths, good_bands)
    stats = replace(stats, wavelength=stats.wavelength if wavelengths is None else wavelengths)
    stats = _for_detector(stats, shape, checked.for_survey.get("stripes", "auto"))
    model = checked.model.resolved(stats) if stats.active.any() else checked.model
    return TileSolver(checked.method, model, stats, checked.working_set)


def check_bands(stats: Statistics, bands: int, wavelengths: Floats | None, good_bands: Mask) -> None:
    remedy = "survey this cube, or use statistics from the same sensor"
    if len(stats.active) != bands:
        raise HsiscaleError(f"the statistics are for {len(stats.active)} bands and the cube has {bands}; {remedy}")
    if wavelengths is not None and stats.wavelength is not None and bands > 1:
        shift = np.nanmax(np.abs(wavelengths - stats.wavelength))
        if shift > 0.5 * np.nanmedian(np.abs(np.diff(wavelengths))):
            raise HsiscaleError(f"the statistics' wavelengths are up to {shift:.1f} nm from the cube's; {remedy}")
    if clashes := np.flatnonzero(stats.active & ~good_bands).tolist():
        raise HsiscaleError(
            f"band {clashes[0]} is marked bad here but the statistics use it; survey with the same bad bands"
        )


def _for_detector(stats: Statistics, shape: tuple[int, int, int], stripes: str) -> Statistics:
    """Corrections belong to detector elements, so they hold only for a cube with the same elements."""
    if stripes not in ("auto", "none", stats.stripes):
        raise HsiscaleError(
            f"stripes={stripes} but the statistics have stripes={stats.stripes}; survey again with stripes={stripes}"
        )
    elements = shape[stats.element_axis]
    same_detector = elements == stats.dead.shape[1]
    if same_detector and stripes != "none":
        return replace(stats, shape=shape)
    if not same_detector and (stats.stripes != "none" or stats.dead.any()):
        warnings.warn(
            f"the statistics describe {stats.dead.shape[1]} detector elements and this cube has {elements}, "
            "so stripes and dead elements are not corrected; survey this cube to correct them",
            HsiscaleWarning,
            stacklevel=2,
        )
    size = (len(stats.mean), shape[2])
    dead = stats.dead if same_detector and stats.element_axis == 2 else np.zeros(size, bool)
    return replace(stats, shape=shape).without_stripes(dead)
