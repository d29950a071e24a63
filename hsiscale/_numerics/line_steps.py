"""Stripes within the signal subspace, from the steps between neighbouring lines.

A stripe that looks like a spectrum of the scene shows only against its neighbours. Averaged along the line, the step
from line i to line i + 1 in the coefficient images is

    d_i = s_(i+1) - s_i + e_i,    s_i ~ N(0, S),    e_i ~ N(0, G / n_i),

where s are the stripes, G is the covariance of the scene's own steps and n_i their summed weight. In the basis that
makes S and G diagonal, whose vectors are called modes here, the posterior mean of s is one tridiagonal system a mode.
A road or a field's edge along a line breaks the Gaussian model of e, so such steps lose their weight.

Only the prior ties the sum of s between two lost steps, to zero. So a bad line must be bridged, and not left out:
it would shift every line up to the next lost step by the chance mean of their stripes.

Lines run roughly down the images. Their sums are held in tables (..., segment, line), where a segment is a stretch of
a line's length.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded, solveh_banded
from scipy.ndimage import grey_closing, maximum_filter1d, uniform_filter1d

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel

LEADING = 4  # components, or modes, that show the ground; the later ones would add mostly noise
_FLATTEST = 0.25  # the share of the pixels that count as flat; more would let texture in, fewer would waste samples
_EDGE = 12.0  # a squared step, in variances, that chance gives one line in two thousand
_LOST = 2.0, 6.0  # times that, where a step of shared stripes keeps a third and a fifteenth of its weight
_NEARLY_ALL = 1 - 1e-10  # of a line is replaced at most, so that a run with nothing beside it still has a solution
_OF_DATA = 0.99  # of a bridged pixel must come from pixels that have data
_FREE = 1e-3  # of the prior's precision stays with a bridged line, which keeps the system definite
_TINY = 1e-6  # stands in for a weight of zero in a divisor


@dataclass(frozen=True, eq=False)
class Lines:
    """Assigns each pixel of an image to a cell of the table."""

    cells: Integers  # (y, x): segment * lines + line
    shape: tuple[int, int]
    reach: float = np.inf  # the deviation, in segments, of the window along a line

    def sums(self, images: Floats, weights: np.ndarray) -> Floats:
        table = np.zeros((len(images), self.shape[0] * self.shape[1]), np.float32)
        pixels = np.ascontiguousarray(images, np.float32).reshape(len(images), -1)
        _add_up(pixels, weights.astype(np.float32).ravel(), self.cells.ravel(), table)
        return table.reshape(-1, *self.shape)

    def counts(self, weights: np.ndarray) -> Floats:
        return self.sums(np.ones((1, *weights.shape), np.float32), weights)[0]

    def along(self, table: Floats) -> Floats:
        """Sums over the window along each line, which is 1 at its middle."""
        segments = np.arange(self.shape[0])
        return np.exp(-0.5 * ((segments[:, None] - segments) / self.reach) ** 2).astype(np.float32) @ table

    def means(self, images: Floats, weights: np.ndarray) -> Floats:
        return self.along(self.sums(images, weights)) / np.maximum(self.along(self.counts(weights)), _TINY)

    def spread(self, table: Floats) -> Floats:
        """The images in which each pixel has its cell's value."""
        return table.reshape(len(table), -1).take(self.cells, 1)

    def departures(self, images: Floats, weights: np.ndarray) -> Floats:
        """The images less their mean along each line."""
        means = self.spread(self.means(images, weights))
        return np.subtract(images, means, out=means)


def steps_across(images: Floats, live: Mask) -> tuple[Floats, Mask]:
    """From each pixel to its right-hand neighbour, and where both have data."""
    steps, valid = np.zeros(images.shape, np.float32), np.zeros(live.shape, bool)
    valid[:, :-1] = live[:, 1:] & live[:, :-1]
    np.subtract(images[:, :, 1:], images[:, :, :-1], out=steps[:, :, :-1])
    steps *= valid
    return steps, valid


def worse_end(flaws: Floats) -> Floats:
    """For each step, the larger value of the two pixels or lines that it joins."""
    return np.maximum(flaws, np.roll(flaws, -1, -1))


def bridged(images: Floats, live: Mask, shares: Floats) -> tuple[Floats, Mask]:
    """The images with that share of each line taken from the lines beside it, and the pixels that then have data.

    Each line u solves u_i = (1 - share) x_i + share * (the mean of u beside it), so a whole run is interpolated.
    """
    if not shares.any():
        return images, live
    lines = np.flatnonzero(maximum_filter1d(shares, 3))
    present = np.pad(live.any(0) | (shares > 0), 1)
    beside = np.array([present[lines], present[lines + 2]])
    taken = beside * np.float64(shares[lines]) * _NEARLY_ALL / np.maximum(beside.sum(0), 1)
    diagonals = np.array([np.roll(-taken[1], 1), np.ones(len(lines)), np.roll(-taken[0], -1)])
    given = np.concatenate([images[..., lines], live[None, :, lines]]) * (1 - taken.sum(0))
    solved = solve_banded((1, 1), diagonals, given.reshape(-1, len(lines)).T).T.reshape(given.shape)
    images, live = images.copy(), live.copy()
    images[..., lines], live[:, lines] = solved[:-1], solved[-1] > _OF_DATA
    return images, live


def step_weights(steps: Floats, valid: Mask | Floats, lines: Lines, flat: float | None = None) -> tuple[Floats, float]:
    """Weights that favour flat ground: 2 flat / (flat + the local energy of the steps about their line's mean).

    Also returns `flat`, the energy on flat ground, which is measured here unless it is given. A step may be `valid`
    in part.
    """
    leading, weights, energy_of_flat = steps[:LEADING], valid.astype(np.float32), flat or 1.0
    for _ in range(2):
        squares = (lines.departures(leading, weights) ** 2).sum(0) * valid
        energy = np.abs(uniform_filter1d(squares, 3, axis=0)) + 2 * len(leading)  # no less than noise gives
        if flat is None and valid.any():
            energy_of_flat = float(np.quantile(energy[valid > 0], _FLATTEST))
        weights = valid * (2 * energy_of_flat / (energy + energy_of_flat))
    return weights, energy_of_flat


@dataclass(frozen=True, eq=False)
class StepFilter:
    """The model above in its diagonal basis. The modes in which the scene is strongest come first."""

    filters: Floats  # (mode, component): from the coefficient images to the modes
    patterns: Floats  # (component, mode): and back
    stripe: Floats  # the variance of the stripes in each mode
    scene: Floats  # that of the scene's steps, at a weight of 1
    shared: Floats  # 1 for a mode of stripes that many bands share. These have long tails, so they tell of no edge.

    def stripes(
        self, steps: Floats, weights: Floats, ground: Floats | float = 0.0, free: Floats | float = 0.0
    ) -> Floats:
        """Of the modes, from their mean steps (mode, segment, line) and the steps' weights (segment, line).

        `ground` is a variance that the scene adds to single mean steps. A `free` line is a bridge, and has no prior.
        """
        if steps.shape[-1] < 2:  # a lone line has no step
            return np.zeros(steps.shape, np.float32)
        stripe, scene = self.stripe[:, None, None], self.scene[:, None, None]
        edge = self._edges(steps, weights)
        # The power makes an edge's pull fall with its size. It is halved for shared stripes, which may outweigh one.
        precision = weights / edge ** (3 - 1.5 * self.shared[:, None, None]) * (stripe / scene)
        precision /= 1 + precision * ground / (stripe + _TINY)
        precision[..., -1] = 0
        prior = np.broadcast_to(np.maximum(1 - free, _FREE), precision.shape).ravel()
        precision = precision.ravel()
        diagonals, pull = np.array([prior + precision + np.roll(precision, 1), -precision]), precision * steps.ravel()
        found = solveh_banded(diagonals, np.roll(pull, 1) - pull, lower=True, check_finite=False)
        return found.reshape(steps.shape).astype(np.float32)

    def between_edges(self, steps: Floats, weights: Floats, widest: int) -> Floats:
        """(segment, line): from 0 to 1 for up to `widest` lines with an edge on each side, as a road has."""
        lost = np.interp(self._edges(steps, weights).min(0), _LOST, (0, 1))
        by_turns = np.stack([0 * lost, lost], -1).reshape(len(lost), -1)  # a line, the step after it, the next line
        return np.asarray(grey_closing(by_turns, (1, 2 * widest + 1), mode="constant")[:, ::2])

    def _edges(self, steps: Floats, weights: Floats) -> Floats:
        """How many times a squared step exceeds what chance gives, in its own mode or a leading one; at least 1."""
        stripe, scene = self.stripe[:, None, None], self.scene[:, None, None]
        surprise = steps**2 * weights / (scene + 2 * stripe * weights)
        edge = np.maximum(surprise / _EDGE, 1) ** (1 - self.shared[:, None, None])
        return np.maximum(edge, edge[:LEADING].max(0))


@kernel
def _add_up(images: Floats, weights: Floats, cells: Integers, table: Floats) -> None:
    for k in range(len(images)):
        image, sums = images[k], table[k]
        for i in range(len(cells)):
            sums[np.uintp(cells[i])] += weights[i] * image[i]
