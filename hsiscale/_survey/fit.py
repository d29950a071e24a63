"""The end of the fit: what is measured in the coefficient images once the rounds are done, such as the streaks."""

from dataclasses import dataclass, replace

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.interference import Interference, interference_images
from hsiscale._numerics.streaks import Streaks, streak_images
from hsiscale._numerics.subspace import Subspace, components
from hsiscale._survey import heading, noise
from hsiscale._survey.band_correlation import component_noise
from hsiscale._survey.periodic import find_interference
from hsiscale._survey.robust import robust_variance
from hsiscale._survey.rounds import Estimate, settled
from hsiscale._survey.sample import Sample
from hsiscale._survey.tables import Tables

_FAINTEST_STREAKS = 0.05  # of the noise. With less in every band, an earlier round took the scene's remains for them.
_FAINT = 25  # the mean squared step, in noise units, below which a median step would show the noise alone
_SMOOTHEST = 0.02  # the same, for an image of pure noise, so that it can be divided by


@dataclass(frozen=True, eq=False)
class Fit:
    model: Subspace
    tables: Tables
    autocorrelation: Floats
    streaks: Streaks | None
    interference: Interference | None
    hum: Floats  # its RMS in each band
    roughness: Floats
    clean: Floats  # the sample on the subspace, without the tables' stripes and the outliers


def finished(sample: Sample, estimate: Estimate) -> Fit:
    """From the estimate that `alternate` gives."""
    estimate = settled(sample, estimate)
    model, tables, search, course = estimate.model, estimate.tables, estimate.search, estimate.course
    projection = tables.project(sample, model)
    parts = components(projection, model)
    residual, images = parts.residual(), parts.images
    unevenness = noise.unevenness(parts, residual)
    residual *= np.sqrt(sample.weights)
    correlation = noise.autocorrelation(noise.lagged_sums(residual, sample), len(residual))
    streaks = interference = None
    if course:
        course = heading.follow(residual, sample, course.heading, search.heading is not None)
        streaks = heading.streak_model(parts, sample.weights, course, model.spectra, model.noise)
        if search.heading is None and (streaks.level < _FAINTEST_STREAKS * model.noise).all():
            course = streaks = None
    if streaks:
        for window in sample.windows:
            images[:, *window] -= streak_images(parts.window(window), streaks)
    if search.columns is not False:
        interference = find_interference(images, sample, model.spectra, model.noise, course.heading if course else 0)
    waves = np.zeros((len(images), len(images)))
    if interference:
        for window in sample.windows:
            found = interference_images(images[:, *window], sample.live[window], interference)
            images[:, *window] -= found
            waves += np.tensordot(found, found, ((1, 2), (1, 2))) / sample.live.sum()
    hum = model.noise * np.sqrt(np.abs((model.spectra @ waves * model.spectra).sum(1)))
    excess = None if model.taps is None else component_noise(parts, residual, model.taps)
    resampled = heading.resampling(course, correlation)
    model = replace(model, unevenness=unevenness, component_noise=excess, resampled=resampled)

    clean = projection.fit
    clean *= model.noise.astype(np.float32)[:, None, None]
    clean += model.mean.astype(np.float32)[:, None, None]
    clean[:, ~sample.live] = np.nan
    roughness = _roughness(images, sample.live, noise.step_variance(correlation) * (1 if excess is None else excess))
    return Fit(model, tables, correlation, streaks, interference, hum, roughness, clean)


def _roughness(images: Floats, live: Mask, of_noise: Floats | float) -> Floats:
    """The typical step between pixels in each image, without the noise's. One bright edge does not set it."""
    down = np.diff(images, axis=1)[:, live[1:] & live[:-1]]
    across = np.diff(images, axis=2)[:, live[:, 1:] & live[:, :-1]]
    steps = np.concatenate([down, across], 1)
    if not steps.size:  # no pixel has a neighbour, so each is on its own
        steps = np.sqrt(2) * images[:, live]
    mean_square = np.clip((steps**2).mean(1) - of_noise, _SMOOTHEST, _FAINT)
    return np.sqrt(np.maximum(robust_variance(steps) - of_noise, mean_square), dtype=np.float64)
