"""A view is one band of a cube in grey, or three in colour: choosing them, reading only those, and their contrast.

The quick look is a view without a page around it.
"""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from hsiscale._arrays import Floats, Mask
from hsiscale._cube.canonical import DIMS, WAVELENGTH_NAMES, canonical, good_bands, source_of, wavelengths
from hsiscale._cube.georeference import crs_of, is_rotated, transform_of
from hsiscale._errors import HsiscaleError
from hsiscale._io.source import FileSource, lazy_cube
from hsiscale._report.overview import stride_for

Pixels = NDArray[np.uint8]  # (y, x, 4), transparent in gaps

_RED_GREEN_BLUE = (640, 550, 470)  # nm, the usual choice for true colour
_NEAR_ENOUGH = 45  # nm, half the way to the next of those colours
_LISTED = 6  # runs of bands, which fit on a line
_GREY_VIEWS = 3  # with the colour view they fill one row of buttons
_MOST_WARNED = 6  # the run and the report each have three checks that name bands
_GAMMA = 0.8  # lifts the shadows a little, as most ground is darker than the brightest roofs
_TRIES = 4  # each reads three bands, so a cube that is empty throughout is not read whole


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The spectral axis: wavelengths where they are known, and band numbers otherwise."""

    positions: Floats
    known: bool

    @classmethod
    def of(cls, *cubes: xr.DataArray) -> Self:
        found = next((nm for nm in map(wavelengths, cubes) if nm is not None), None)
        return cls(np.arange(float(len(cubes[0]))) if found is None else found, found is not None)

    @property
    def label(self) -> str:
        return "Wavelength (nm)" if self.known else "Band (number from 0)"

    def name(self, band: int) -> str:
        return f"{self.positions[band]:.0f} nm" if self.known else f"band {band}"

    def listing(self, chosen: Mask) -> str:
        """Such as "14 bands (1340 to 1410, 1820 nm)"."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        ends = [dict.fromkeys(f"{self.positions[band]:.0f}" for band in (start, stop - 1)) for start, stop in edges]
        runs = ", ".join(" to ".join(pair) for pair in ends[:_LISTED])
        runs = f"{runs} nm" if self.known else f"no. {runs}"
        count = int(chosen.sum())
        return f"{count} band{'s' * (count != 1)} ({runs}{', and more' * (len(ends) > _LISTED)})"


@dataclass(frozen=True)
class View:
    kind: str
    bands: tuple[int, ...]  # one, or red, green and blue
    names: str
    warned: bool = False

    @property
    def title(self) -> str:
        return f"{self.kind} ({self.names})"


def colour_view(spectrum: Spectrum, usable: Mask) -> View:
    """True colour where the cube has it; otherwise three bands spread over the spectrum."""
    bands = np.flatnonzero(usable) if usable.any() else np.arange(len(usable))
    distances = np.abs(spectrum.positions[bands, None] - _RED_GREEN_BLUE)
    nearest = bands[distances.argmin(axis=0)]
    if spectrum.known and distances.min(axis=0).max() <= _NEAR_ENOUGH and len(set(nearest)) == len(nearest):
        kind, chosen = "True colour", nearest
    else:
        ascending = bands[np.argsort(spectrum.positions[bands])]
        kind, chosen = "False colour", ascending[len(bands) * np.array([5, 3, 1]) // 6]
    return View(kind, tuple(chosen.tolist()), ", ".join(map(spectrum.name, chosen)))


def grey_views(spectrum: Spectrum, noisiness: Floats, warned: Sequence[int] = ()) -> list[View]:
    """The noisiest bands of different parts of the spectrum, and the bands that are warned of.

    Those take the places of all noisy bands but the first, since each view adds a quarter to the page.
    `noisiness` is NaN for a band that is not to be shown for its noise.
    """
    warned = list(dict.fromkeys(warned))[:_MOST_WARNED]
    left, apart = np.nan_to_num(noisiness, nan=-1), len(noisiness) // 12
    kinds: dict[int, str] = {}
    while (not kinds or len({*kinds, *warned}) < _GREY_VIEWS) and left.max() >= 0:
        band = int(left.argmax())
        kinds[band] = "Noisy band" if kinds else "Noisiest band"
        left[max(0, band - apart) : band + apart + 1] = -1
    kinds |= {band: f"{kinds[band]}, warned of" if band in kinds else "Band warned of" for band in warned}
    return [View(kind, (band,), spectrum.name(band), band in warned) for band, kind in kinds.items()]


def only_bands(cube: xr.DataArray, bands: Sequence[int]) -> xr.DataArray:
    """Some bands of a (band, y, x) cube, in ascending order. Of a file, the others are never read."""
    source = source_of(cube)
    if len(bands) == len(cube):
        return cube
    if not isinstance(source, FileSource):
        return cube.isel(band=list(bands))
    return xr.DataArray(lazy_cube(_SomeBands(source, tuple(bands)), uuid.uuid4().hex), dims=DIMS)


@dataclass(frozen=True, eq=False)
class _SomeBands:
    source: FileSource
    bands: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bands), self.source.shape[1], self.source.shape[2]

    def read(self, rows: slice, columns: slice) -> Floats:
        return self.source.read_bands(self.bands, rows, columns)


@dataclass(frozen=True)
class Stretch:
    """The contrast for one band in grey, or for three as red, green and blue."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, channels: Floats) -> Self:
        low, high = (np.array([percentile(channel, share) for channel in channels]) for share in (0.5, 99.5))
        if len(channels) == 3:  # a margin below the darkest value keeps shadows from taking on a colour
            low = low - np.clip(low, 0, 0.1 * (high - low))
        return cls(low, np.where(high > low, high, low + 1))

    def paint(self, channels: Floats) -> Pixels:
        values = channels.transpose(1, 2, 0)
        level = np.nan_to_num((values - self.low) / (self.high - self.low)).clip(0, 1) ** _GAMMA
        colours = np.broadcast_to(np.rint(255 * level).astype(np.uint8), (*values.shape[:2], 3))
        return np.dstack([colours, np.isfinite(values).any(axis=2) * np.uint8(255)])


def percentile(values: Floats, share: float) -> float:
    """Over the finite values, and zero where there are none."""
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, share)) if finite.size else 0.0


def plot_rgb(cube: xr.DataArray, ax: Any = None) -> Any:
    """Draw a cube in true colour where it has the wavelengths, on the map where it has one. Returns the axes."""
    cube = canonical(cube)
    _, rows, columns = cube.shape
    stride, usable = stride_for(rows, columns), good_bands(cube)
    for _ in range(_TRIES):  # a band may turn out to be empty or constant
        view = colour_view(Spectrum.of(cube), usable)
        bands, order = np.unique(view.bands, return_inverse=True)
        channels = only_bands(cube, bands.tolist())[:, ::stride, ::stride].to_numpy().astype(np.float32)
        varies = np.fmax.reduce(channels, axis=(1, 2)) > np.fmin.reduce(channels, axis=(1, 2))
        if varies.all():
            break
        usable[bands[~varies]] = False

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    transform, crs = transform_of(cube), crs_of(cube)
    if transform is None or crs is None or is_rotated(transform):
        extent, labels = (-0.5, columns - 0.5, rows - 0.5, -0.5), ("Column (pixels)", "Row (pixels)")
    else:
        extent = (transform.c, transform.c + transform.a * columns, transform.f + transform.e * rows, transform.f)
        unit = "degrees" if crs.is_geographic else crs.linear_units
        names = ("Longitude", "Latitude") if crs.is_geographic else ("Easting", "Northing")
        labels = (f"{names[0]} ({unit})", f"{names[1]} ({unit})")
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(axis="x", nbins=3)
    ax.imshow(Stretch.of(channels[order]).paint(channels[order]), extent=extent, origin="upper")
    ax.set(title=view.title, xlabel=labels[0], ylabel=labels[1])
    return ax


def plot_spectrum(spectra: xr.DataArray, ax: Any = None, **options: Any) -> Any:
    """Returns the lines, as xarray's `plot` does."""
    name = next((name for name in WAVELENGTH_NAMES if name in spectra.coords and spectra[name].ndim == 1), None)
    if name is None or spectra.ndim > 2:
        raise HsiscaleError("give one or a few spectra that have wavelengths, such as cube[:, 10, 20]")
    shown = spectra.where(spectra["good_band"]) if "good_band" in spectra.coords else spectra
    shown = shown.swap_dims({spectra[name].dims[0]: name})
    return shown.plot.line(x=name, ax=ax, **options)
