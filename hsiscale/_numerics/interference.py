"""Periodic interference: a plane wave of one spatial frequency, with its own amplitude and phase in each band.

A window is demodulated at that frequency and averaged locally, so the wave's phase may drift over the scene:

    wave(p) = a(p) exp(i w.p) * local mean of (a(p) exp(-i w.p) q' z(p)) / local mean of a(p)^2

The envelope a is linear in the leading images, since a ripple in the gain is as faint as the ground is dark.
The filter q passes the wave's spectrum and as little of the scene as it can (Capon, 1969).
"""

from dataclasses import astuple, dataclass

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.images import combine, detail, local_mean

_DARKEST = 0.02  # of the mean envelope, which keeps it positive
_WINDOW = 10.0  # pixels of deviation: the scene leaks in at a thousandth of its detail's variance


@dataclass(frozen=True, eq=False)
class Interference:
    frequency: Floats  # (wave, 2): radians a pixel, down and across
    filters: np.ndarray  # (wave, component), complex
    patterns: Floats  # (wave, component, 2): what the real and the imaginary part of a wave add to each image
    envelopes: Floats  # (wave, 1 + leading components): a constant, and a factor on each


def passed(images: Floats, live: Mask, passing: np.ndarray) -> Floats:
    """(2, y, x): q' z. Smooth ground is left out, since where a border cuts it off it has every frequency."""
    return detail(combine(np.array([passing.real, passing.imag]), images), live)


def demodulated(images: Floats, live: Mask, frequency: Floats, passing: np.ndarray, envelope: Floats) -> Floats:
    """(2, y, x): the real and the imaginary part of the wave."""
    y, x = np.indices(live.shape)
    size = np.maximum(envelope[0] + np.tensordot(envelope[1:], images[: len(envelope) - 1], 1), _DARKEST)
    carrier = size * np.exp(1j * (frequency[0] * y + frequency[1] * x))
    real, imaginary = passed(images, live, passing)
    amplitude, power = local_mean(np.array([(real + 1j * imaginary) * carrier.conj(), size**2]), live, _WINDOW)
    wave = carrier * amplitude / np.maximum(power.real, _DARKEST**2) * live
    return np.array([wave.real, wave.imag], np.float32)


def interference_images(images: Floats, live: Mask, waves: Interference) -> Floats:
    found = np.zeros(images.shape, np.float32)
    for frequency, passing, pattern, envelope in zip(*astuple(waves), strict=True):
        found += combine(pattern, demodulated(images, live, frequency, passing, envelope))
    return found
