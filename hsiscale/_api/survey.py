import os
from pathlib import Path

import numpy as np
import xarray as xr

from hsiscale._cube.canonical import canonical, good_bands, wavelengths
from hsiscale._formats.statistics import read_statistics, write_statistics
from hsiscale._survey.statistics import Statistics, StripeChoice


def survey(cube: xr.DataArray, *, stripes: StripeChoice = "auto") -> Statistics:
    cube = canonical(cube)
    data = cube[:, :200, :200].values.astype("f8").reshape(cube.shape[0], -1)
    active = good_bands(cube) & (np.nanstd(data, axis=1) > 0)
    data = data[active]
    data = data[:, np.isfinite(data).all(0)]
    n, c = len(data), np.cov(data)
    noise = np.diag(np.linalg.inv(c + 1e-9 * np.diag(np.diag(c)))) ** -0.5
    values, vectors = np.linalg.eigh(c / np.outer(noise, noise))
    rank = max(1, int((values > 1.1 * (1 + np.sqrt(n / data.shape[1])) ** 2).sum()))
    zero, size = np.zeros(n), (n, cube.shape[2])
    low, high = np.percentile(data, [0.1, 99.9], axis=1)
    return Statistics(
        cube.shape, active, wavelengths(cube), np.zeros(n - 1, bool), low, high, data.mean(1), noise, zero, zero, zero,
        np.full((n, 2), np.nan), values[::-1][:rank] - 1, vectors[:, ::-1][:, :rank], "none", zero,
        np.ones(size, "f4"), np.zeros(size, "f4"), np.zeros(size, bool),
    )


def save_statistics(stats: Statistics, path: str | os.PathLike[str]) -> None:
    write_statistics(stats, Path(path))


def load_statistics(path: str | os.PathLike[str]) -> Statistics:
    return read_statistics(Path(path))
