"""Periodic interference: a plane wave of one spatial frequency, with its own amplitude and phase in each band.

A window is demodulated at that frequency and averaged locally, so the wave's phase may drift over the scene:

    wave(p) = exp(i w.p) * local mean of (exp(-i w.p) q' z(p))

The filter q passes the wave's spectrum and as little of the scene as it can (Capon, 1969).
"""

from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.images import combine, detail, local_mean

_WINDOW = 10.0  # pixels of deviation: the scene leaks in at a thousandth of its detail's variance


@dataclass(frozen=True, eq=False)
class Interference:
    frequency: Floats  # (wave, 2): radians a pixel, down and across
    filters: np.ndarray  # (wave, component), complex
    patterns: Floats  # (wave, component, 2): what the real and the imaginary part of a wave add to each image


def demodulated(images: Floats, live: Mask, frequency: Floats, passing: np.ndarray) -> Floats:
    """(2, y, x): the real and the imaginary part of the wave."""
    y, x = np.indices(live.shape)
    carrier = np.exp(1j * (frequency[0] * y + frequency[1] * x))
    # Smooth ground is left out, since where a border cuts it off it has every frequency.
    real, imaginary = detail(combine(np.array([passing.real, passing.imag]), images), live)
    wave = carrier * local_mean(((real + 1j * imaginary) / carrier)[None], live, _WINDOW)[0] * live
    return np.array([wave.real, wave.imag], np.float32)


def interference_images(images: Floats, live: Mask, waves: Interference) -> Floats:
    found = np.zeros(images.shape, np.float32)
    for frequency, passing, pattern in zip(waves.frequency, waves.filters, waves.patterns, strict=True):
        found += combine(pattern, demodulated(images, live, frequency, passing))
    return found
