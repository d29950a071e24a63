"""Small scenes of smooth spectra, mixed in patches, for the tests of the survey and the default method."""

import numpy as np
import xarray as xr
from scipy.ndimage import binary_dilation, gaussian_filter, map_coordinates

import hsiscale

SIGMA = 0.02


def smooth_spectra(count, bands, seed):
    curves = gaussian_filter(np.random.default_rng(seed).standard_normal((count, bands + 40)), (0, 4))[:, 20:-20]
    return 0.45 + 0.15 * curves / curves.std()


def mixture(rows=64, columns=56, bands=60, seed=0):
    fields = gaussian_filter(np.random.default_rng(seed).standard_normal((5, rows, columns)), (0, 3, 3))
    shares = np.exp(2.5 * fields / fields.std())
    return np.einsum("mb,myx->byx", smooth_spectra(5, bands, 0), shares / shares.sum(0)).astype("f4")


def noisy(clean, sigma=SIGMA, seed=1):
    return (clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)).astype("f4")


def detector_flaws(shape, seed=2):
    """A gain and an offset for every column of every band."""
    random, size = np.random.default_rng(seed), (shape[0], 1, shape[2])
    return 1 + 0.03 * random.standard_normal(size), 0.015 * random.standard_normal(size)


def striped(cube):
    gain, offset = detector_flaws(cube.shape)
    return (cube * gain + offset).astype("f4")


def labelled(cube, **coords):
    return xr.DataArray(cube, dims=("band", "y", "x"), coords={name: ("band", v) for name, v in coords.items()})


def surveyed(cube, **options):
    return hsiscale.survey(labelled(cube), **options)


def restored(cube, **options):
    return hsiscale.restore(labelled(cube), **options).to_numpy()


def rms(error):
    return float(np.sqrt(np.nanmean(np.square(error, dtype="f8"))))


def far_move(before, after, where, noise=SIGMA):
    """The largest change more than 8 pixels from a place, in noise deviations."""
    near = np.zeros(before.shape[1:], bool)
    near[where[1:]] = True
    return np.nanmax((np.abs(after - before) / noise)[:, ~binary_dilation(near, np.ones((17, 17)))])


def share_kept(change, spectrum):
    """Of a spectrum that was added to some pixels; `change` is (band, pixel)."""
    return float((spectrum @ change).mean() / (spectrum @ spectrum))


def shared_by_bands(clean, width=0.8, seed=1):
    """Under noise of deviation SIGMA that was resampled along the spectrum, with a little rounding on top."""
    random = np.random.default_rng(seed)
    noise = gaussian_filter(random.standard_normal(clean.shape), (width, 0, 0))
    noise = 0.99 * noise / noise.std() + 0.14 * random.standard_normal(clean.shape)
    return (clean + SIGMA * noise).astype("f4")


def on_a_map(clean, heading, order=1, roll=0.0, seed=1):
    """Under the noise and the offsets of a sensor that flew along `heading`, resampled to the grid of `clean`."""
    bands, rows, columns = clean.shape
    random, (y, x), angle = np.random.default_rng(seed), np.indices((rows, columns)), np.radians(heading)
    line = y * np.cos(angle) - x * np.sin(angle)
    element = x * np.cos(angle) + y * np.sin(angle) + roll * np.sin(line / 11)
    places = [axis - axis.min() + 1 for axis in (line, element)]
    size = [int(axis.max()) + 3 for axis in places]
    errors = SIGMA * (random.standard_normal((bands, *size)) + 0.8 * random.standard_normal((bands, 1, size[1])))
    return (clean + [map_coordinates(image, places, order=order) for image in errors]).astype("f4")


def strongly_streaked(clean, size):
    """On a map at 20 degrees, with streaks of so many deviations that a quarter of the bands share."""
    cube, (y, x), angle = on_a_map(clean, 20, order=0), np.indices(clean.shape[1:]), np.radians(20)
    lines, count = np.rint(x * np.cos(angle) + y * np.sin(angle)).astype(int), len(clean) // 4 + 1
    levels = np.random.default_rng(5).standard_normal(lines.max() + 1)[lines]
    cube[-count - 4 : -4] += (size * SIGMA * np.sin(np.arange(count) / 2))[:, None, None] * levels
    return cube
