"""What of statistics from elsewhere holds for a scene, judged on a few of its windows.

The windows get a model of their own. Ground cover changes from line to line, so only what belongs to the sensor is
compared: the size of the noise, its course along the spectrum, and the errors of the detector's elements.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._errors import HsiscaleError
from hsiscale._numerics.extremes import Bounds
from hsiscale._numerics.gaps import FEW_BANDS, live_pixels
from hsiscale._numerics.parallel import IN_ORDER
from hsiscale._numerics.subspace import Subspace
from hsiscale._survey.census import CELL
from hsiscale._survey.elements import SHORTEST_LINE, ElementFits
from hsiscale._survey.imputation import imputed
from hsiscale._survey.line_ceilings import line_ceilings
from hsiscale._survey.robust import robust_variance
from hsiscale._survey.rounds import Estimate, alternate, settled
from hsiscale._survey.sample import Sample, SwathWindows
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.survey import Scene, Window, band_in, in_swaths
from hsiscale._survey.tables import Search, Tables
from hsiscale._survey.usable import usable_bands

_PIXELS_PER_BAND = 4  # of fewer, the noise is too rough to refuse by
_OTHER_UNITS = 2.5  # a factor on the values and the noise alike. Brighter ground raises the noise by its root at most.
_ALIKE = 1.5  # the factor by which those two may differ
_OTHER_NOISE = 6.0  # times or a part of the noise; two lines of one sensor, over land and water, differ by 3
_OTHER_LEVEL = 100.0  # times or a part of the values, as no ground is
_OTHER_COURSE = 0.3  # the deviation over the bands of the log of the noise's ratio; one sensor's scenes reach 0.2
_ALIKE_CEILINGS = 0.25  # of a band's range; a flat field spreads the ceilings of its lines by less
_CERTAIN = 4.0  # standard errors
_NEGLIGIBLE = 2.0  # in noise variances: what one stripe of 1.4 deviations, wrongly applied, adds
_FAILED = 1.5  # noise deviations of level, or times the variance, that no working element has in so short a window


@dataclass(frozen=True, eq=False)
class Verdict:
    refusal: str | None = None
    detector_fits: bool = True
    unclipped: Mask | None = None  # the active bands in which the scene passes the statistics' ceiling


def examine(swaths: Sequence[SwathWindows], starts: Integers | None, stats: Statistics) -> Verdict:
    """`starts` are the swaths' first elements, or None if the statistics' corrections are not to be checked."""
    of_lines = line_ceilings(swaths, stats.active)
    active, bulk = usable_bands(swaths, stats.active, np.zeros((len(of_lines), 0)), of_lines)
    if not active.any():
        return Verdict()
    used, given = active[stats.active], stats.bounds
    sample = Sample.of(swaths, active, Bounds.around(bulk, None))
    level = np.median(np.abs(bulk).max(0) / np.maximum(np.abs(stats.low), np.abs(stats.high))[used])
    beyond = ((bulk[0] > given.highest[used]) | (bulk[1] < given.lowest[used])).mean() > 0.5
    if beyond or not 1 / _OTHER_LEVEL < level < _OTHER_LEVEL:
        return Verdict(_in_other_units(level))
    unclipped = np.zeros(len(used), bool)
    # Where each line has a ceiling of its own, the values pass the band's, which is the lowest.
    alike = of_lines[active] < given.ceiling[used] + _ALIKE_CEILINGS * np.ptp(bulk, axis=0)
    unclipped[used] = (bulk[1] > given.ceiling[used] + stats.noise[used]) & ~alike
    sample.image[(sample.image >= given.ceiling[used, None, None]) & ~unclipped[used, None, None]] = np.nan
    if sample.live.sum() < max(_PIXELS_PER_BAND * used.sum(), 2 * FEW_BANDS**2):
        return Verdict(unclipped=unclipped)

    sample = replace(sample, guess=imputed(sample.image, sample.dead), weights=sample.live.astype(np.float32))
    first = Estimate.first(sample, Search(True, None))
    estimate = settled(sample, alternate(IN_ORDER, sample, sample.swaths, first))
    if refusal := _of_other_noise(estimate, stats, used):
        return Verdict(refusal)
    if starts is None:
        return Verdict(unclipped=unclipped)
    elements = np.zeros(sample.live.shape[1], np.intp)
    for start, (_, columns) in zip(starts, sample.windows, strict=True):
        elements[columns] = start + np.arange(columns.stop - columns.start)
    return Verdict(None, _detector_fits(sample, estimate.model, stats, used, elements), unclipped)


def _in_other_units(level: float) -> str:
    return f"they are in other units, since this cube's values are about {level:.2g} times theirs"


def _rms(model: Subspace) -> Floats:
    """Of each band. Unlike its range, it does not depend on a few bright pixels, nor on the version of the survey."""
    return np.sqrt(model.mean**2 + model.noise**2 * (1 + model.signal_variance))


def _of_other_noise(estimate: Estimate, stats: Statistics, used: Mask) -> str | None:
    model, variance = estimate.model, stats.noise[used] ** 2
    expected = np.maximum(variance + stats.photon[used] * (model.mean - stats.mean[used]), variance / 4)
    known = np.maximum(np.sqrt([variance, expected]), model.rounding)  # older statistics may have less than that
    size = float(np.median(model.noise / stats.noise[used]))
    level = float(np.median(_rms(model) / _rms(stats.subspace)[used]))
    if abs(np.log(size)) > np.log(_OTHER_UNITS) and abs(np.log(size / level)) < np.log(_ALIKE):
        return _in_other_units(level)
    if estimate.told_in_space or 2 * stats.rank > len(stats.noise):  # such noise depends on the ground's texture
        return (
            _in_other_units(level) if min(size, level) > _OTHER_NOISE or max(size, level) < 1 / _OTHER_NOISE else None
        )
    if model.taps is not None and stats.bulk is None:  # version 1 saw only the part that bands do not share
        return None
    ratios = np.log(model.noise / known)
    if abs(np.median(ratios[0])) > np.log(_OTHER_NOISE):
        return f"they are in other units or from another sensor, since this cube's noise is {size:.2g} times theirs"
    course = np.sqrt(robust_variance(ratios - np.median(ratios, 1, keepdims=True)).min())
    if course > _OTHER_COURSE:
        return (
            "they are from another sensor or another kind of product, since this cube's noise is "
            f"{np.exp(ratios[0].min()):.2g} times theirs in one band and {np.exp(ratios[0].max()):.2g} times in another"
        )
    return None


def _detector_fits(sample: Sample, model: Subspace, stats: Statistics, used: Mask, elements: Integers) -> bool:
    """Whether the columns have over half of the errors that would be corrected, and the failures that are listed."""
    projection = Tables.none(sample).project(sample, model)
    fits = ElementFits.of(projection, model, sample.weights)
    gain, offset, dead = stats.gain[used][:, elements], stats.offset[used][:, elements], stats.dead[used][:, elements]
    known = fits.count >= SHORTEST_LINE
    if (listed := dead & known).any():
        failed = (np.abs(fits.level) > _FAILED) | (fits.variance > _FAILED) | (np.abs(fits.slope) > 0.5)
        if failed[listed].mean() < 0.5 and not stats.offset.any():
            return False
    signal = (model.mean / model.noise)[:, None] + fits.signal
    # The subspace holds the ground's own steps. Of few bands it holds everything, so there they have to be borne.
    ground = model.basis if len(model.basis) >= FEW_BANDS else model.basis[:, :0]
    levels = fits.level if ground.size else fits.level + fits.signal
    errors = _steps((gain - 1) * signal + offset / model.noise[:, None], known & ~dead, ground)
    shortfall = errors * (errors / 2 - _steps(levels, known & ~dead, ground))
    by_column = shortfall.sum(0)
    return bool(by_column.sum() <= min(_CERTAIN * np.linalg.norm(by_column), 0.25 * np.sum(errors**2)) + _NEGLIGIBLE)


def _steps(levels: Floats, known: Mask, ground: Floats) -> Floats:
    """From column to column, less their part in the span of `ground`."""
    steps = np.diff(levels, append=0) * known * np.roll(known, -1, 1)
    return steps - ground @ (ground.T @ steps)


_CHECKED_WINDOWS, _MOST_TRIED = 4, 256  # so many tries find a footprint of 2 %


def check_bands(stats: Statistics, centres: Floats | None, good: Mask) -> None:
    remedy = "survey this cube, or use statistics from the same sensor"
    if len(stats.active) != len(good):
        raise HsiscaleError(f"the statistics are for {len(stats.active)} bands and the cube has {len(good)}; {remedy}")
    if centres is not None and stats.wavelength is not None and len(good) > 1:
        shift = np.nanmax(np.abs(centres - stats.wavelength))
        if shift > 0.5 * np.nanmedian(np.abs(np.diff(centres))):
            raise HsiscaleError(f"the statistics' wavelengths are up to {shift:.1f} nm from the cube's; {remedy}")
    if clashes := np.flatnonzero(stats.active & ~good).tolist():
        raise HsiscaleError(
            f"band {clashes[0]} is marked bad here but the statistics use it; survey with the same bad bands"
        )


def check_directions(stats: Statistics, stripes: str, heading: float | None) -> None:
    if stripes not in ("auto", "none", stats.stripes):
        raise HsiscaleError(
            f"stripes={stripes} but the statistics have stripes={stats.stripes}; survey again with stripes={stripes}"
        )
    if heading is not None and stats.active.any() and (stats.heading is None or abs(stats.heading - heading) > 0.05):
        known = "no heading" if stats.heading is None else f"heading={stats.heading:g}"
        raise HsiscaleError(
            f"heading={heading:g} but the statistics have {known}; survey again with heading={heading:g}"
        )


def borrowed(stats: Statistics, scene: Scene) -> tuple[Statistics, list[str]]:
    """The statistics without what does not hold for this scene, and a warning for each thing that was left out."""
    if not stats.active.any() or _is_its_scene(stats, scene):
        return stats, []
    known, elements = stats.dead.shape[1], scene.shape[stats.element_axis]
    corrects = stats.stripes != "none" or bool(stats.dead.any())
    verdict = _verdict(scene, stats, corrects and known == elements)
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
    return other.without_tables(np.zeros((len(stats.mean), scene.shape[2]), bool)), misfits


def _is_its_scene(stats: Statistics, scene: Scene) -> bool:
    if not (known := stats.fingerprint) or scene.shape != stats.shape:
        return False
    band, rows, columns = known.place
    return known.matches(band_in(scene, band, (rows, columns)))


def _verdict(scene: Scene, stats: Statistics, elements: bool) -> Verdict:
    """On a few windows with data, where the statistics correct the most. `elements` asks to check those too."""
    turned = stats.element_axis == 1
    length, width = scene.shape[:0:-1] if turned else scene.shape[1:]
    starts = np.minimum(np.arange(0, width, CELL), max(width - CELL, 0))
    if elements:
        harm = (stats.dead + (stats.offset / stats.noise[:, None]) ** 2).sum(0)
        starts = starts[np.argsort([-harm[start : start + CELL].sum() for start in starts], kind="stable")]
    tops = np.random.default_rng(0).permutation(np.minimum(np.arange(0, length, CELL), max(length - CELL, 0)))
    places = [
        (int(tops[(number // len(starts) + number % len(starts)) % len(tops)]), int(starts[number % len(starts)]))
        for number in range(min(len(starts) * len(tops), _MOST_TRIED))
    ]

    def window(top: int, start: int) -> Window:
        along, across = slice(top, min(top + CELL, length)), slice(start, min(start + CELL, width))
        return (across, along) if turned else (along, across)

    counts: list[int] = []
    while len(counts) < len(places) and sum(counts) < (_CHECKED_WINDOWS - 1) * CELL**2:
        tried = places[len(counts) :][: max(len(counts), _CHECKED_WINDOWS)]
        counts += scene.each("", [(partial(_live_count, stats.active), [window(*place)]) for place in tried])
    chosen = [places[n] for n in np.argsort(np.negative(counts), kind="stable")[:_CHECKED_WINDOWS]]
    layout = [(1, np.zeros((scene.shape[0], min(width, CELL)), bool))] * len(chosen)
    firsts = np.array([start for _, start in chosen]) if elements else None
    examined = partial(in_swaths, layout, turned, examine, (firsts, stats))
    return scene.alone("", (examined, [window(*place) for place in chosen]))


def _live_count(active: Mask, windows: list[Floats]) -> int:
    return int(live_pixels(windows[0], np.flatnonzero(active)).sum())
