"""The survey's steps, from windows to statistics. In all of them detector elements are columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import gather, live_pixels
from hsiscale._survey.bands import spectral_breaks
from hsiscale._survey.detector import Detector, fit_detector
from hsiscale._survey.panel import fit_panel
from hsiscale._survey.statistics import Direction, Statistics
from hsiscale._survey.stripes import stripe_direction
from hsiscale._survey.texture import measure_texture

FEWEST_PIXELS = 16
_WILDEST = 1000  # in band ranges


@dataclass(frozen=True, eq=False)
class LaneWindows:
    """The strips of one lane as they were read, and its dead elements in all bands."""

    strips: Sequence[Floats]
    dead: Mask
    transposed: bool


def _image(lanes: Sequence[LaneWindows], active: Mask) -> Floats:
    """The lanes side by side, each with its strips one below the other."""
    bands = np.flatnonzero(active)
    height = max(sum(strip.shape[1 + lane.transposed] for strip in lane.strips) for lane in lanes)
    image = np.full((len(bands), height, sum(lane.dead.shape[1] for lane in lanes)), np.nan, np.float32)
    left = 0
    for lane in lanes:
        top, part = 0, image[:, :, left : left + lane.dead.shape[1]]
        for strip in lane.strips:
            values = gather(strip, bands, live_pixels(strip, bands))
            values = values.swapaxes(1, 2) if lane.transposed else values
            part[:, top : top + values.shape[1]] = values
            top += values.shape[1]
        part.swapaxes(1, 2)[lane.dead[active]] = np.nan
        left += part.shape[2]
    return image


def first_look(lanes: Sequence[LaneWindows], varying: Mask, seek_stripes: bool) -> tuple[Mask, Direction]:
    """The bands of which the sample holds enough, and the direction of its stripes."""
    panel = _image(lanes, varying)
    enough = np.isfinite(panel).sum((1, 2)) >= FEWEST_PIXELS
    enough &= np.fmin.reduce(panel, (1, 2)) < np.fmax.reduce(panel, (1, 2))
    active = varying.copy()
    active[varying] = enough
    if not (seek_stripes and enough.any()):
        return active, "none"
    return active, stripe_direction(panel if enough.all() else panel[enough])


def spectral_statistics(lanes: Sequence[LaneWindows], blank: Statistics, striped: bool) -> Statistics:
    """`blank` filled in with everything but the detector's corrections."""
    panel = _image(lanes, blank.active)
    fit = fit_panel(panel, striped)
    model, span = fit.model, fit.high - fit.low
    for image in (panel, fit.clean):
        image -= fit.low.astype(np.float32)[:, None, None]
        image /= span.astype(np.float32)[:, None, None]
    np.clip(panel, -_WILDEST, _WILDEST, out=panel)
    edges = np.cumsum([lane.dead.shape[1] for lane in lanes])[:-1]
    noisy, clean = (np.split(image, edges, axis=2) for image in (panel, fit.clean))
    return replace(
        blank,
        low=fit.low,
        high=fit.high,
        mean=model.mean,
        noise=model.noise,
        photon=model.photon,
        outlier_rate=model.outlier_rate + fit.impulse_rate,
        impulse_rate=fit.impulse_rate,
        impulse_values=model.impulse_values,
        eigenvalues=model.eigenvalues,
        basis=model.basis,
        roughness=fit.roughness,
        texture=measure_texture(noisy, clean, model.noise / span, blank.breaks),
    )


def lane_detector(lane: LaneWindows, stats: Statistics) -> Detector:
    """In float32, as the statistics keep it, since a wide scene has many lanes."""
    detector = fit_detector(_image([lane], stats.active), stats.subspace)
    return Detector(detector.gain.astype(np.float32), detector.offset.astype(np.float32))


def with_detector(stats: Statistics, lanes: Sequence[Detector]) -> Statistics:
    gain, offset = np.hstack([lane.gain for lane in lanes]), np.hstack([lane.offset for lane in lanes])
    gain, offset = np.where(stats.dead, 1, gain), np.where(stats.dead, 0, offset)
    signal_variance = stats.noise**2 * (stats.basis**2 @ stats.eigenvalues)
    error = ((gain - 1) * stats.mean[:, None] + offset) ** 2 + (gain - 1) ** 2 * signal_variance[:, None]
    return replace(stats, gain=gain, offset=offset, stripe_level=error.mean(1) ** 0.5)


def blank_statistics(
    shape: tuple[int, int, int], active: Mask, wavelength: Floats | None, gaps: Mask, stripes: Direction, dead: Mask
) -> Statistics:
    """Of a scene about whose spectra nothing is known yet."""
    zeros, none = np.zeros(len(dead)), np.zeros(0)
    return Statistics(
        shape=shape,
        active=active,
        wavelength=wavelength,
        breaks=spectral_breaks(wavelength, active),
        gaps=gaps,
        low=zeros,
        high=zeros,
        mean=zeros,
        noise=zeros,
        photon=zeros,
        outlier_rate=zeros,
        impulse_rate=zeros,
        impulse_values=np.full((len(dead), 2), np.nan),
        eigenvalues=none,
        basis=np.zeros((len(dead), 0)),
        roughness=none,
        stripes=stripes,
        stripe_level=zeros,
        gain=np.ones(dead.shape, np.float32),
        offset=np.zeros(dead.shape, np.float32),
        dead=dead,
    )
