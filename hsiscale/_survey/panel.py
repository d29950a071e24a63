"""Fits the spectral model to the panel, the sample's windows laid out as one image with stripes along its columns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.subspace import Projection, Subspace, fill_doubted
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey.detector import Detector, refined
from hsiscale._survey.impulses import impulse_values, quantiles, thinned, without_gross_outliers
from hsiscale._survey.spectral import (
    FINEST_NOISE,
    REACH,
    covariance,
    regression_filter,
    signal_subspace,
    with_measured_noise,
)
from hsiscale._survey.stripes import SHORTEST_LINE, scene_part, take_line_means

_MOST_ROUNDS = 8
_FEWEST_ROUNDS = 2
_SETTLED = 0.015  # the mean relative change of the noise in a round
_FIRST_RANK = 16


@dataclass(frozen=True, eq=False)
class PanelFit:
    model: Subspace
    low: Floats
    high: Floats
    impulse_rate: Floats
    roughness: Floats
    clean: Floats  # the panel on the subspace, without stripes and outliers


def fit_panel(panel: Floats, striped: bool) -> PanelFit:
    """Alternates between the model and the robust fit to it. The rank grows as the noise estimate falls."""
    live = np.asarray(np.isfinite(panel).any(0))
    striped = striped and live.sum(0).max() >= SHORTEST_LINE
    impulses = impulse_values(panel)
    is_impulse = (panel == impulses[:, :1, None]) | (panel == impulses[:, 1:, None])
    impulse_rate = is_impulse.sum((1, 2)) / np.isfinite(panel).sum((1, 2))
    model = _first_model(np.where(is_impulse, np.float32(np.nan), panel), live, striped, impulses)

    detector = Detector.flawless(len(panel), panel.shape[2])
    for finished in range(1, _MOST_ROUNDS + 1):
        if striped:
            detector = refined(detector, model, detector.project(panel, model))
        earlier, model = model, _refitted(model, detector.project(panel, model), live)
        if finished >= _FEWEST_ROUNDS and np.mean(np.abs(np.log(model.noise / earlier.noise))) < _SETTLED:
            break

    projection = detector.project(panel, model)
    clean = projection.fit
    clean *= model.noise.astype(np.float32)[:, None, None]
    clean += model.mean.astype(np.float32)[:, None, None]
    clean[:, ~live] = np.nan
    low, high = quantiles(thinned(clean), [0.0005, 0.9995])
    roughness = _roughness(projection.images(model), live)
    return PanelFit(model, low, np.maximum(high, low + model.noise), impulse_rate, roughness, clean)


def _refitted(model: Subspace, projection: Projection, live: Mask) -> Subspace:
    measured = with_measured_noise(model, projection)
    noise = _plausible(measured.noise, model.mean, model.span)
    filled, count = projection.whitened, live.sum()
    fill_doubted(filled, projection.fit, projection.doubt, REACH)
    unseen = (projection.doubt.sum((1, 2)) / MISSING - (~live).sum()) / count
    shift = (filled.sum((1, 2), dtype=np.float64) / count).astype(np.float32)
    np.subtract(filled, shift[:, None, None], out=filled, where=live)
    basis, eigenvalues = signal_subspace(filled, live, unseen, model.noise / noise)
    return replace(measured, mean=model.mean + shift * model.noise, noise=noise, basis=basis, eigenvalues=eigenvalues)


def _first_model(panel: Floats, live: Mask, striped: bool, impulses: Floats) -> Subspace:
    bands, count = len(panel), int(live.sum())
    filled = without_gross_outliers(panel)
    given, kept = thinned(panel), thinned(filled, like=panel)
    low, high = quantiles(kept, [0.0005, 0.9995])
    outlier_rate = (np.isfinite(given) & (given != kept)).mean(1) + 0.002
    mean = filled.mean((1, 2), where=live, dtype=np.float64)
    filled -= mean.astype(np.float32)[:, None, None]
    filled *= live
    levels = take_line_means(filled, live[None], 1) if striped else None  # or stripes would pass for spectra
    texture = _finest_detail(filled, live) if bands < 16 else filled.reshape(bands, -1)
    _, noise = regression_filter(covariance(texture, count), count)
    span = np.maximum(high - low, noise)
    noise = _plausible(noise, mean, span)
    basis, eigenvalues = signal_subspace(filled, live, np.zeros(bands), 1 / noise)
    if levels is not None:
        levels, leading = levels / noise[:, None], basis[:, :_FIRST_RANK]
        roads = scene_part(levels - leading @ (leading.T @ levels), 1 / panel.shape[1])
        if roads.any():
            roads = levels @ np.linalg.pinv(roads, 1e-6) @ roads  # the same columns, with their whole spectra
            np.add(filled, (noise[:, None] * roads).astype(np.float32)[:, None], out=filled, where=live)
            basis, eigenvalues = signal_subspace(filled, live, np.zeros(bands), 1 / noise)
        # The gains make faint components too; those of the scene return once the stripes are gone.
        basis, eigenvalues = basis[:, :_FIRST_RANK], eigenvalues[:_FIRST_RANK]
    return Subspace(mean, noise, np.zeros(bands), basis, eigenvalues, span, outlier_rate, impulses)


def _finest_detail(cube: Floats, live: Mask) -> Floats:
    """Differences that hold a pixel's noise and little of the scene, for when too few bands predict each other."""
    detail, valid = cube, live
    for axis in (1, 2):
        if cube.shape[axis] > 1:
            detail = np.diff(detail, axis=axis) / np.sqrt(2)
            valid = np.delete(valid, 0, axis - 1) & np.delete(valid, -1, axis - 1)
    return detail[:, valid] * np.sqrt(live.sum() / valid.sum()) if valid.any() else cube[:, live]


def _plausible(noise: Floats, mean: Floats, span: Floats) -> Floats:
    """A band that repeats or interpolates others seems free of noise. Hold it near its neighbours' level."""
    absolute, relative = (median_filter(level, 9, mode="mirror") for level in (noise, noise / span))
    floor = np.maximum(0.1 * np.minimum(absolute, relative * span), FINEST_NOISE * np.maximum(span, np.abs(mean) / 10))
    return np.maximum(noise, floor)


def _roughness(images: Floats, live: Mask) -> Floats:
    down = np.diff(images, axis=1)[:, live[1:] & live[:-1]]
    across = np.diff(images, axis=2)[:, live[:, 1:] & live[:, :-1]]
    steps = np.concatenate([down, across], 1)
    return np.sqrt(np.maximum((steps**2).sum(1) / max(steps.shape[1], 1) - 2, 0.02))
