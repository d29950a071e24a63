"""Limits on what a model may make of the samples next to clipped ones, and on any replacement in a band that clips.

Beside clipped bands a sample lacks the neighbours that would vouch for it, and the fit is a poor guess. So it moves no
further than noise explains, unless the guess is far away. Between clipped bands, which say only that the pixel is
bright, not even a far guess may lower it. That move does not depend on the sample's flag, so it cannot jump with that.
The fill of a masked element has no such limit, so the limit gives way by degrees as an element nears its mask.
A sample that is filled, or replaced as an outlier, is also held below the ceiling.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._models.base import Flag, Tile, noise_variance
from hsiscale._numerics.extremes import Screened
from hsiscale._numerics.gaps import LARGEST
from hsiscale._survey.statistics import Statistics

_OF_NOISE = 2  # deviations, beyond which noise has a hundredth of its variance
_DOUBTFUL = 8  # deviations, by which sound samples of real scenes miss such a guess
_GIVING_WAY = (0.5, 1), (0, 1)  # by an element's discount. A few misfits beside clipped bands give a sound one less.
_CATCHING_UP = 2  # deviations that a sample moves for each one beyond those


def limit_guesses(
    solved: Floats, flags: Integers, tile: Tile, screen: Screened, stats: Statistics, destriped: bool
) -> Integers:
    """In place. Returns how many flags each pixel has lost. If the result is `destriped`, so are the limits."""
    unflagged, ceilings = np.zeros(screen.live.shape, np.uint16), stats.bounds.ceiling
    discount = tile.discount(stats) if destriped else None
    for band, (image, marks) in enumerate(zip(solved, flags, strict=True)):
        beside, between = screen.near_clipped(band)
        chosen = np.flatnonzero((marks == Flag.OUTLIER.value) | (beside & (marks == 0)))
        if not len(chosen := chosen[np.isfinite(tile.data[band].ravel()[chosen])]):
            continue
        at = y, x = np.divmod(chosen, image.shape[1])
        limits = np.array([tile.data[band][at], np.full(len(chosen), ceilings[band])], np.float64)
        given, ceiling = tile.corrected(limits, stats, (band, y, x)) if destriped else limits
        deviation, move = np.sqrt(noise_variance(stats, band, given) + _banding(stats, band) ** 2), image[at] - given
        far = np.where(between[at] & (move < 0), 0, np.maximum(np.abs(move) - _DOUBTFUL * deviation, 0))
        most = np.where(beside[at], _OF_NOISE * deviation + _CATCHING_UP * far, np.inf)
        spared = (marks[at] != 0) & beside[at] & (far == 0)
        highest = np.where((marks[at] != 0) & ~spared, ceiling, np.inf)
        masked = np.interp(0 if discount is None else np.broadcast_to(discount[band], image.shape)[at], *_GIVING_WAY)
        limited = np.minimum(given + np.clip(move, -most, most), highest)
        image[at] = limited + masked * (np.minimum(image[at], np.maximum(ceilings[band], limited)) - limited)
        marks[at] *= ~spared
        unflagged[at] += spared
    return unflagged


def limit_fills(solved: Floats, flags: Integers, ceilings: Floats) -> None:
    """In place. A true guess at a gap in clipped ground would stand out as a bright line."""
    for band in np.flatnonzero(ceilings < LARGEST):
        filled = flags[band] & np.uint8(Flag.FILLED | Flag.DEAD) != 0
        np.minimum(solved[band], ceilings[band], out=solved[band], where=filled)


def _banding(stats: Statistics, band: int) -> float:
    """The deviation of the streaks and the interference, which are removed although no table holds them."""
    return float(stats.stripe_level[band] if stats.interference else stats.streaks.level[band] if stats.streaks else 0)
