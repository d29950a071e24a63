import numpy as np

from hsiscale._arrays import Floats, Mask

_JUMP = 2.5  # times the usual spacing, so that one missing band is no break and two are


def spectral_breaks(wavelength: Floats | None, active: Mask) -> Mask:
    """True between neighbouring active bands that lie across a jump in wavelength or in overlapping detectors."""
    centres = np.arange(len(active), dtype=float) if wavelength is None else wavelength
    steps = np.diff(centres[active])
    if not len(steps):
        return np.zeros(0, bool)
    spacing = np.abs(np.diff(centres))
    # Sensors change their spacing along the spectrum, so a step is judged by the wider of its two sides.
    padded = np.pad(spacing, 5, "reflect")
    sides = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    usual = np.maximum(sides[:-6], sides[6:])[np.flatnonzero(active)[:-1]]
    return (np.abs(steps) > _JUMP * usual) | (steps * np.sign(np.median(steps)) < 0)
