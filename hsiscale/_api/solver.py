"""Fits statistics to the cube that is to be restored, and joins a model to them."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from hsiscale._api.parameters import CheckedParameters, checked_heading
from hsiscale._arrays import Floats, Mask
from hsiscale._cube.canonical import good_bands, wavelengths
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._graph.borrowing import check_borrowed
from hsiscale._graph.windows import WindowReader
from hsiscale._models.tile_solver import TileSolver
from hsiscale._survey.statistics import Statistics


def fitted_to(
    cube: xr.DataArray,
    stats: Statistics,
    checked: CheckedParameters,
    mask: xr.DataArray | None,
    ceilings: Floats | None,
    surveyed: bool,
) -> tuple[Statistics, list[str]]:
    """The statistics without what does not hold for this canonical cube, and the warnings that were given of it."""
    bands, rows, columns = cube.shape
    centres, stripes = wavelengths(cube), checked.for_survey.get("stripes", "auto")
    check_bands(stats, bands, centres, good_bands(cube))
    _check_directions(stats, stripes, checked_heading(checked.for_survey.get("heading"), stripes))
    if stripes == "none":
        stats = replace(stats.without_stripes(), streaks=None, interference=None)
    misfits: list[str] = []
    if not surveyed and stats.active.any() and not _is_its_scene(stats, cube):
        stats, misfits = _borrowed(stats, WindowReader(cube, mask))
    for misfit in misfits:
        warnings.warn(misfit, HsiscaleWarning, stacklevel=4)
    if ceilings is not None:
        stats = stats.with_ceilings(ceilings[stats.active])
    wavelength = stats.wavelength if centres is None else centres
    return replace(stats, shape=(bands, rows, columns), wavelength=wavelength), misfits


def make_solver(checked: CheckedParameters, stats: Statistics) -> TileSolver:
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


def _is_its_scene(stats: Statistics, cube: xr.DataArray) -> bool:
    known = stats.fingerprint
    return bool(known and cube.shape == stats.shape and known.matches(cube.variable[known.place].to_numpy()))


def _borrowed(stats: Statistics, reader: WindowReader) -> tuple[Statistics, list[str]]:
    known, elements = stats.dead.shape[1], reader.shape[stats.element_axis]
    corrects = stats.stripes != "none" or bool(stats.dead.any())
    verdict = check_borrowed(reader, stats, corrects and known == elements)
    if verdict.refusal:
        raise HsiscaleError(
            f"the statistics do not fit this cube: {verdict.refusal}; survey this cube, or use statistics of the same "
            "sensor and product"
        )
    misfits, other, remedy = [], stats.for_another_scene(), "survey this cube to correct them"
    if other.line_offset is not stats.line_offset or other.streaks is not stats.streaks:
        misfits.append(
            "the statistics are of another scene, whose jumps between lines or oblique stripes are not this one's, "
            f"so those are not corrected; {remedy}"
        )
    if verdict.unclipped is not None and other.saturation is not None:
        other = other.with_ceilings(np.where(verdict.unclipped, np.inf, other.saturation))
    if known == elements and verdict.detector_fits:
        return other, misfits
    if corrects:
        cause = f"describe {known} detector elements and this cube has {elements}"
        cause = (
            "describe other detector elements, as of another window or a flipped line" if known == elements else cause
        )
        misfits.append(f"the statistics {cause}, so stripes and dead elements are not corrected; {remedy}")
    return other.without_tables(np.zeros((len(stats.mean), reader.shape[2]), bool)), misfits
