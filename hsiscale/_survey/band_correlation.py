"""Noise that neighbouring bands share, as after spectral resampling.

Regression and factor analysis take such noise for signal. What tells them apart is that signal grows with the distance
between pixels. So the signal's spectra H are those whose coarse detail stands above their fine detail (`details`), as
in maximum autocorrelation factors (Switzer and Green, 1984). An autoregression (`_numerics/autoregression.py`) is
fitted beside them by restricted maximum likelihood (Patterson and Thompson, 1971). With W the whitening filter, C the
fine detail's covariance and P the projection on W H, a round of expectation maximisation refits W to

    N = W^-1 ((I - P) W C W' (I - P) + P) W^-T.

A spectrum near the threshold belongs to H only with some chance, and N is the mean over those choices. Otherwise a few
pixels more or less would change the noise of whole runs of bands.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh, solve_triangular

from hsiscale._arrays import Floats
from hsiscale._numerics.autoregression import as_matrix, fit_taps
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.images import blocks, diagonal_details
from hsiscale._numerics.line_steps import LEADING
from hsiscale._numerics.subspace import Components
from hsiscale._survey.details import PIXELS_PER_DETAIL, Details
from hsiscale._survey.spectral import PIXELS_PER_AVERAGE, Moments, noise_edge

_ORDER = 4  # predecessors of a band. ROSIS needs more than 2, and more than 4 begin to fit the signal.
_ROUNDS = 12  # the fit is within 0.1 dB by then, and later rounds drift where the signal hides the noise
_WORTHWHILE = 0.03  # nats a sample, as from a correlation of 0.25. Quiet scenes with white noise reach 0.025.
_FULL_EVIDENCE = 1.6  # times that. Noise levels differ by up to 80 % between the two models, so they must not switch.
_OF_TEXTURE = 2.0  # nats a pixel, which waves or a ripple give in some of the bands when they pass for noise
# Persistence, from plainly that of noise to plainly not. White noise has 1, and the median factor of a real scene with
# all its bands up to 1.4. Bilinear resampling gives 2, which chance spreads.
_OF_WHITE, _OF_RESAMPLED = (1.3, 1.6), (3.2, 4.0)
_SPREAD = 0.55  # white noise's median persistence is about 1 - this * bands / averages
_ENOUGH = 100, 200  # averages, as from 40 and 56 pixels a side
_FEWEST_DETAILS = 3  # for each band; of fewer, the signal's spectra cannot stand out from chance
_RIDGE = 1e-2  # of a band's variance. With less, the filter amplifies rounding until it passes for signal.
_ISOLATED = 3.0  # times the ninth decile of the eigenvalues
_DOUBT = 0.25  # of a threshold, to either side of it
_FEWEST_BLOCKS = 16  # so that the flattest quarter has a median
_WHITE = 1.5  # the most that noise seems to grow from one pixel to two; a scene's variance at least doubles
_FLAT = 8.0  # times the model's variance, beyond which a component has no flat ground to judge by
_MOST_EXCESS = 4.0  # ROSIS has 1.4


def how_noisy(moments: Moments, lacking: Floats) -> float:
    """From 1 where most factors are plainly noise, to 0 where the bands or the pixels are too few for this scene.

    They are if half hardly persist into local averages, or three quarters no more than resampled noise does. Few
    averages spread the factors, which lowers the median, and makes texture look like resampled noise.
    """
    if moments.pooled is None or len(lacking) < FEW_BANDS:
        return 0.0
    pooled, plain = (part + np.diag(lacking + _ridge(part)) for part in (moments.pooled, moments.plain))
    persistence = eigh(pooled, plain, eigvals_only=True)
    (median, upper), averages = np.quantile(persistence, [0.5, 0.75]), moments.count / PIXELS_PER_AVERAGE
    white = np.interp(median / max(1 - _SPREAD * len(lacking) / averages, 0.1), _OF_WHITE, (1, 0))
    return float(max(white, np.interp(upper, _OF_RESAMPLED, (1, 0)) * np.interp(averages, _ENOUGH, (0, 1))))


def _ridge(covariance: Floats) -> float:
    return float(_RIDGE + 1e-13 * np.trace(covariance))


def shared_noise(
    plain: Floats, details: Details, mostly_noise: float, independent: Floats
) -> tuple[Floats, Floats | None]:
    """The deviations and the whitening taps, in the units of the pixels' covariance `plain`.

    Without evidence of it they are the `independent` deviations and None. From there they fade in with the evidence.
    """
    judged = mostly_noise and details.count > _FEWEST_DETAILS * len(plain)
    taps, share = (_autoregression(plain, details) if judged else None) or (None, 0.0)
    share *= mostly_noise
    if taps is None or share <= 0:
        return independent, None
    if share < 1:
        colouring = np.linalg.inv(as_matrix(taps))
        taps = fit_taps(share * colouring @ colouring.T + np.diag((1 - share) * independent**2), _ORDER)
    deviation = np.linalg.norm(np.linalg.inv(as_matrix(taps)), axis=1)
    return deviation, taps * deviation[np.maximum(np.arange(len(taps))[:, None] - np.arange(_ORDER + 1), 0)]


def _autoregression(plain: Floats, details: Details) -> tuple[Floats, float] | None:
    """The taps, and how far they are believed, from 0 to 1."""
    total, coarse = details.at_level_of(plain, _ridge(plain))
    (growth, filters), bands = eigh(coarse, total), len(total)
    edge = float(np.median(growth)) * noise_edge(bands, details.count / PIXELS_PER_DETAIL)
    signal = _Signal.of(total @ filters, _chance(growth, edge))
    if not 0 < signal.chances.sum() < bands / 2:
        return None
    white, white_misfit = _restricted_fit(total, signal, np.sqrt(np.diag(np.linalg.inv(total)))[:, None], 0, 3)
    # Shared noise has a continuous range of eigenvalues. One far above it is a rare material, or interference.
    values = np.linalg.eigvalsh(left := white * signal.split(total, white)[0] * white.T)
    if (isolated := _chance(values, _ISOLATED * np.quantile(values, 0.9))).any():
        spectra = np.hstack([signal.spectra, np.linalg.eigh(left)[1][:, ::-1] / white])
        signal = _Signal.of(spectra, np.append(signal.chances, isolated[::-1]))
        white, white_misfit = _restricted_fit(total, signal, white, 0, 3)

    needed = _WORTHWHILE + _ORDER / details.count
    taps, misfit = _restricted_fit(total, signal, white, _ORDER, 2)
    if white_misfit - misfit < needed / 2:  # the first rounds bring most of the gain
        return None
    taps, misfit = _restricted_fit(total, signal, taps, _ORDER, _ROUNDS - 2)
    gain, of_texture = white_misfit - misfit, _OF_TEXTURE / (bands - signal.chances.sum())
    of_most_bands = -np.log1p(-min(np.median(taps[1:, 1] / taps[1:, 0]) ** 2, 0.99)) / 2
    evidence = np.clip(of_most_bands, gain - of_texture, gain)
    return taps, float(np.interp(evidence / needed, (1, _FULL_EVIDENCE), (0, 1)))


def _chance(values: Floats, threshold: float) -> Floats:
    return np.clip((values / max(threshold, 1e-30) - 1) / (2 * _DOUBT) + 0.5, 0, 1)


@dataclass(frozen=True, eq=False)
class _Signal:
    """The spectra H, the surest first. A spectrum belongs to H only if all before it do."""

    spectra: Floats
    chances: Floats

    @classmethod
    def of(cls, spectra: Floats, chances: Floats) -> Self:
        order = np.argsort(-chances, kind="stable")[: min(np.count_nonzero(chances), len(spectra))]
        return cls(spectra[:, order], chances[order])

    def split(self, total: Floats, taps: Floats) -> tuple[Floats, Floats, float]:
        """The two terms of N, and the log of the volume that W H spans."""
        whitening, chances = as_matrix(taps), self.chances
        span, triangle = np.linalg.qr(whitening @ self.spectra)
        patterns, filters = solve_triangular(whitening, span, lower=True), whitening.T @ span
        along = filters.T @ total
        taken = patterns * chances @ along
        twice = patterns @ (np.minimum.outer(chances, chances) * (along @ filters)) @ patterns.T
        volume = chances @ np.log(np.abs(np.diag(triangle)) + 1e-300)
        return total - taken - taken.T + twice, patterns * chances @ patterns.T, float(volume)


def _restricted_fit(total: Floats, signal: _Signal, taps: Floats, order: int, rounds: int) -> tuple[Floats, float]:
    """The taps, and the negative log-likelihood of a sample under them."""
    for step in range(rounds + 1):
        left, within, volume = signal.split(total, taps)
        if step < rounds:
            noise = left + within
            taps = fit_taps(noise + _RIDGE * np.diag(np.diag(noise)), order)
    whitening = as_matrix(taps)
    misfit = (whitening @ left * whitening).sum() / 2 + volume - np.log(taps[:, 0]).sum()
    return taps, float(misfit / max(len(total) - signal.chances.sum(), 1))


def component_noise(parts: Components, residual: Floats, taps: Floats) -> Floats:
    """How many times the model's noise variance each coefficient image has.

    Along the signal's own spectra the autoregression only extrapolates, and real shared noise is stronger there. It is
    measured on the flattest quarter of the ground, as the diagonal detail of 2 x 2 pixels, in the components where that
    detail does not grow with the distance as a scene's would. A stronger component has a smoother spectrum, and so at
    least as much of it, unless its own detail is less.
    """
    whole = np.flatnonzero(blocks(parts.live[None])[0].all((1, 2)))
    if len(whole) < _FEWEST_BLOCKS:
        return np.ones(len(parts.images))
    flat = whole[np.argsort(blocks(parts.images[:LEADING])[:, whole].var((2, 3)).sum(0))[: len(whole) // 4]]
    noise = blocks(residual)[:, flat]
    # Less than 1 where pixels share their noise. Flat ground without any noise has 0.
    of_noise = np.maximum(_details(noise).mean((1, 2)) / ((noise**2).mean() + 1e-30), 1e-3)
    relative = _details(blocks(parts.images)[:, flat]) / blocks(parts.variance)[:, flat].mean((2, 3))
    fine, coarse = np.median(relative, axis=2) / of_noise[:, None]
    measured = np.where(coarse < _WHITE * fine, fine, 1)
    at_least = np.maximum.accumulate(measured[::-1])[::-1]
    shared = min(np.log(taps[:, 0]).mean() / _WORTHWHILE, 1)  # it fades in as the taps do
    return np.clip(np.minimum(fine, at_least) * (fine < _FLAT), 1, _MOST_EXCESS) ** shared


def _details(parts: Floats) -> Floats:
    """(2, image, block): the variances of the two details."""
    return np.array([(detail**2).mean((2, 3)) for detail in diagonal_details(parts)])
