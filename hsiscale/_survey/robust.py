"""Medians and quantiles of tables with gaps, and two measures of a spectrum's shape."""

import numpy as np
from scipy.ndimage import binary_opening
from scipy.special import ndtri

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.parallel import in_parts

MAD = 1.4826  # a normal's deviation, in median absolute deviations
NEIGHBOURS = 15  # lines of a running median, which then drops runs of up to 7
BEYOND_A_FLAW = 25  # lines, of which a scratch or a blemish on the detector takes under half. HYDICE has one of 9.
FAULTY_SHARE = 0.02  # of a band may lie beyond its floor or its ceiling: 1 %, and the error of the sample
FEWEST_LEVELS = 24  # with fewer, as in a drawing without noise, every value is a pile and lies apart
TAIL = 0.03  # of the values lie beyond an end of their bulk, which leaves room for 1 % of arbitrary ones
FAULTY_MISFIT = 5.0  # times the bulk's largest misfit, which is 11 deviations of Gaussian noise
WIDEST_FAULT = 3  # lines; more of them alike are the scene's or its border, and too wide to interpolate across
_OF_A_LINE = 1.2  # times its share of the pixels, which allows for the error of a sample
_NARROWEST = 20  # lines. In fewer, hardly any pixel is far from a bad one, and real objects would lie beyond the bulk.
_BLUR, _RANKS = 0.08, 101  # shares to either side of a quantile, and ranks among them: a jump is a hundredth of a step
_CENTRAL = np.linspace(0.3, 0.8, 26)  # quantiles of a size, which leave a fifth of the values free to be wild
_SPAN = 1.75  # the range of all but a thousandth of a normal distribution, over its bulk
_CELLS = 10  # a side, so that a patch of 1 % of the pixels touches at most 4 % of the cells
_OUTERMOST = np.linspace(0.35, 0.45, 11)  # quantiles of the cells, from their median
_LEVEL_OF = 30  # pixels of a line or more, whose median the ground sways little
_STANDS_OUT = 2.0, 4.0  # times the step that nine lines in ten stay below
_PROBED_BANDS = 8  # tell which pixels have data
_LOOKED_AT = 4000  # pixels: enough to show half a percent of them


def with_room_for_a_line(share: float, lines: int) -> float:
    """A share that may be faulty, widened for a scene so narrow that one line is more."""
    return max(share, _OF_A_LINE / max(lines, _NARROWEST))


def robust_variance(centred: Floats, axis: int = -1) -> Floats:
    return np.median(np.square(centred), axis) * MAD**2


def steady_variance(centred: Floats) -> Floats:
    """The same from a range of quantiles, along the last axis. It errs less, and does not jump as two values swap."""
    sizes = np.quantile(np.abs(centred), _CENTRAL, -1)
    return np.asarray(sizes.sum(0) / ndtri((1 + _CENTRAL) / 2).sum()) ** 2


def median_where(values: Floats, known: Mask, axis: int, otherwise: float) -> Floats:
    """Keeps the axis, with a length of 1."""
    ordered = np.sort(np.where(known, values, np.inf), axis)
    middle = np.take_along_axis(ordered, known.sum(axis, keepdims=True) // 2, axis)
    return np.where(np.isfinite(middle), middle, otherwise)


def running_median(table: Floats, lines: int = NEIGHBOURS) -> Floats:
    """Along the lines of a table (band, line). It keeps ramps and edges."""
    return ranked_neighbours(table, lines)[:, :, lines // 2]


def ranked_neighbours(table: Floats, lines: int) -> Floats:
    """(band, line, rank): the values of so many lines around each, in ascending order."""
    padded = np.pad(table.astype(np.float32), ((0, 0), (lines // 2, lines // 2)), "reflect")
    return np.sort(np.lib.stride_tricks.sliding_window_view(padded, lines, 1))


def column_departures(image: Floats, pixels: int, lines: int = NEIGHBOURS) -> tuple[Floats, Mask]:
    """(band, column): the median of about so many pixels, less that of the columns around; and which had enough."""
    some = np.ascontiguousarray(image[:, :: max(image.shape[1] // pixels, 1)])
    known = np.isfinite(some)
    levels, judged = median_where(some, known, 1, 0)[:, 0], known.sum(1) >= pixels / 2
    levels = np.where(judged, levels, median_where(levels, judged, 1, 0))
    return judged * (levels - running_median(levels, lines)), judged


def narrow(marked: Mask, widest: int = WIDEST_FAULT) -> Mask:
    """The marked lines (..., line) that are in runs too short to be the scene's."""
    return marked & ~binary_opening(marked, np.ones((1,) * (marked.ndim - 1) + (widest + 1,)))


def thinned(cube: Floats, like: Floats | None = None) -> Floats:
    """(band, pixel): a bounded, seeded choice of the pixels that have data, here or in `like`."""
    return cube.reshape(len(cube), -1).take(_chosen(_probed(cube if like is None else like)), 1)


def thinned_steps(cube: Floats, lag: int) -> Floats:
    """The same of the differences between pixels that are so many columns apart."""
    probed, width = _probed(cube), cube.shape[2] - lag
    rows, columns = np.divmod(_chosen(probed[:, :, lag:] - probed[:, :, :-lag]), width)
    return cube[:, rows, columns + lag] - cube[:, rows, columns]


def _probed(cube: Floats) -> Floats:
    return cube[:: max(len(cube) // _PROBED_BANDS, 1)]


def _chosen(probed: Floats) -> Integers:
    return seeded_choice(np.isfinite(probed).any(0).ravel(), _LOOKED_AT)


def seeded_choice(alive: Mask, most: int) -> Integers:
    """The indices of at most so many of the marked pixels, in order."""
    order = np.random.default_rng(0).permutation(alive.size)  # of all, so that a gap does not change the other choices
    return np.sort(order[alive[order]][:most])


def quantiles(pixels: Floats, levels: list[float]) -> Floats:
    """(level, band), ignoring NaN. Zero for a band without values."""
    ordered, count = pixels.copy() if pixels.size else np.zeros((len(pixels), 1)), np.isfinite(pixels).sum(1)
    in_parts(lambda bands: ordered[bands].sort(1), len(ordered))
    places = np.rint(np.outer(np.maximum(count - 1, 0), levels)).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, places, 1).T.astype(np.float64))


def steady_quantiles(pixels: Floats, levels: list[float]) -> Floats:
    """The same, each as the mean of the ranks around it. A plain quantile of whole numbers jumps by a whole step."""
    around = np.add.outer(levels, np.linspace(-_BLUR, _BLUR, _RANKS))
    return quantiles(pixels, list(around.ravel())).reshape(len(levels), _RANKS, -1).mean(1)


def signal_range(cube: Floats, mean: Floats) -> Floats:
    """(2, band): the ends of each band's values, but for a few places. A patch would stretch a quantile of the pixels.

    The cube is cut into cells, and an end is the mean of some of the outermost of their extremes. A corrupt line
    crosses too many cells for that, so one that stands out is drawn to the `mean`. All its bands go alike, since a
    model that smooths the spectrum would show any jitter between their ranges.
    """
    ends, cube = [], cube - mean.astype(cube.dtype)[:, None, None]
    for lines in (cube, cube.swapaxes(1, 2)):
        step, judged = column_departures(lines, _LEVEL_OF, 2 * WIDEST_FAULT + 1)
        usual = quantiles(np.where(judged, np.abs(step), np.nan), [1 - 3 * TAIL]).T + 1e-30
        lines *= np.interp(np.median(np.abs(step) / usual, 0), _STANDS_OUT, (1, 0))
    for extreme, sign in ((np.fmin, -1), (np.fmax, 1)):
        cells = cube
        for axis in (1, 2):
            cells = extreme.reduceat(cells, np.unique(np.arange(_CELLS) * cube.shape[axis] // _CELLS), axis)
        ends.append(quantiles(cells.reshape(len(cube), -1), list(0.5 + sign * _OUTERMOST)).mean(0))
    return np.array(ends) + mean


def full_span(bulk: Floats) -> Floats:
    """The width of each band's values as their bulk (2, band) tells it, which no patch can stretch."""
    return _SPAN * np.ptp(bulk, axis=0)


def like_ground(spectra: Floats, breadth: float) -> Floats:
    """Above 0 for each column that is continuous from band to band, and spread over the spectrum, as ground cover is.

    The breadth (mean |s|)^2 / mean s^2 is 1 for a level spectrum, 0.64 for a random one and the share of its bands for
    one that is confined to a few.
    """
    energy = (spectra**2).sum(0) + 1e-30
    continuity = (spectra[1:] * spectra[:-1]).sum(0) / energy
    return np.minimum(continuity - 0.4, np.abs(spectra).sum(0) ** 2 / (len(spectra) * energy) - breadth)
