"""Joins a model to the statistics of the cube that it is to restore."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from hsiscale._api.parameters import CheckedParameters, checked_heading
from hsiscale._arrays import Floats, Mask
from hsiscale._cube.canonical import good_bands, wavelengths
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._models.tile_solver import TileSolver
from hsiscale._survey.statistics import Statistics


def make_solver(checked: CheckedParameters, stats: Statistics, cube: xr.DataArray) -> TileSolver:
    """`cube` is canonical."""
    bands, rows, columns = cube.shape
    centres, stripes = wavelengths(cube), checked.for_survey.get("stripes", "auto")
    check_bands(stats, bands, centres, good_bands(cube))
    _check_directions(stats, stripes, checked_heading(checked.for_survey.get("heading"), stripes))
    stats = replace(stats, streaks=None, interference=None) if stripes == "none" else _for_scene(stats, cube)
    stats = _for_detector(stats, (bands, rows, columns), stripes)
    stats = replace(stats, wavelength=stats.wavelength if centres is None else centres)
    model = checked.model.resolved(stats) if stats.active.any() else checked.model
    return TileSolver(checked.method, model, stats, checked.working_set)


def check_bands(stats: Statistics, bands: int, centres: Floats | None, good: Mask) -> None:
    remedy = "survey this cube, or use statistics from the same sensor"
    if len(stats.active) != bands:
        raise HsiscaleError(f"the statistics are for {len(stats.active)} bands and the cube has {bands}; {remedy}")
    if centres is not None and stats.wavelength is not None and bands > 1:
        shift = np.nanmax(np.abs(centres - stats.wavelength))
        if shift > 0.5 * np.nanmedian(np.abs(np.diff(centres))):
            raise HsiscaleError(f"the statistics' wavelengths are up to {shift:.1f} nm from the cube's; {remedy}")
    if clashes := np.flatnonzero(stats.active & ~good).tolist():
        raise HsiscaleError(
            f"band {clashes[0]} is marked bad here but the statistics use it; survey with the same bad bands"
        )


def _check_directions(stats: Statistics, stripes: str, heading: float | None) -> None:
    if stripes not in ("auto", "none", stats.stripes):
        raise HsiscaleError(
            f"stripes={stripes} but the statistics have stripes={stats.stripes}; survey again with stripes={stripes}"
        )
    if heading is not None and stats.active.any() and (stats.heading is None or abs(stats.heading - heading) > 0.05):
        known = "no heading" if stats.heading is None else f"heading={stats.heading:g}"
        raise HsiscaleError(
            f"heading={heading:g} but the statistics have {known}; survey again with heading={heading:g}"
        )


def _for_scene(stats: Statistics, cube: xr.DataArray) -> Statistics:
    """Jumps between lines and the heading of streaks belong to the scene that was surveyed."""
    other = stats.for_another_scene()
    if other.line_offset is stats.line_offset and other.streaks is stats.streaks:
        return stats
    known = stats.fingerprint
    if known and cube.shape == stats.shape and known.matches(cube.variable[known.place].to_numpy()):
        return stats
    warnings.warn(
        "the statistics are of another scene, whose jumps between lines or oblique stripes are not this one's, "
        "so those are not corrected; survey this cube to correct them",
        HsiscaleWarning,
        stacklevel=2,
    )
    return other


def _for_detector(stats: Statistics, shape: tuple[int, int, int], stripes: str) -> Statistics:
    """Corrections belong to detector elements, so they hold only for a cube with the same elements."""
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
    return replace(stats, shape=shape).without_tables(dead)
