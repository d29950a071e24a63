from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._errors import HsiscaleError
from hsiscale._survey.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Spectra:
    """Spectra that a user gave as a parameter: one value per band of the cube, or on wavelengths of their own."""

    values: Floats  # (spectra, samples)
    wavelength: Floats | None = None

    def on_active_bands(self, name: str, stats: Statistics, outside: float | None = None) -> Floats:
        """Bands beyond the given wavelengths take `outside`, or else the nearest value."""
        if self.wavelength is None:
            bands, given = len(stats.active), self.values.shape[1]
            if given not in (1, bands):
                raise HsiscaleError(f"{name} has {given} values and the cube {bands} bands; give one value per band")
            values = np.broadcast_to(self.values, (len(self.values), bands))[:, stats.active]
        else:
            values = self._resampled(name, self.wavelength, stats, outside)
        if not np.isfinite(values).all():
            raise HsiscaleError(f"{name} holds values that are not finite; give a number for every restored band")
        return values

    def _resampled(self, name: str, given: Floats, stats: Statistics, outside: float | None) -> Floats:
        if stats.wavelength is None:
            raise HsiscaleError(f"{name} is given by wavelength but the cube has none; pass one value per band instead")
        centres = stats.wavelength[stats.active]
        rows = []
        for spectrum in self.values:
            known = np.flatnonzero(np.isfinite(spectrum))
            known = known[np.argsort(given[known])]
            rows.append(_band_means(name, given[known], spectrum[known], centres, outside))
        return np.array(rows)


def _band_means(name: str, given: Floats, values: Floats, centres: Floats, outside: float | None) -> Floats:
    """Interpolate a coarse spectrum; average a fine one, such as gas lines, under each band's response."""
    spacing = float(np.median(np.diff(np.sort(centres)))) if len(centres) > 1 else 1.0
    covered = (centres >= given.min(initial=np.inf) - spacing / 2) & (centres <= given.max(initial=0) + spacing / 2)
    if not covered.any():
        span = f"{centres.min():.0f} to {centres.max():.0f} nm"
        raise HsiscaleError(f"{name} has no value within the cube's {span}; check its wavelengths and their unit")
    result = np.interp(centres, given, values)
    for band in np.flatnonzero(covered):
        distance = (given - centres[band]) / spacing
        if np.count_nonzero(np.abs(distance) < 0.5) > 2:
            result[band] = np.average(values, weights=0.5 ** (4 * distance**2) * np.gradient(given))
    return result if outside is None else np.where(covered, result, outside)
