"""Small simulated cubes in memory, for the tests of scoring and reporting."""

import numpy as np
import xarray as xr

from hsiscale._quality.simulate import flight_line


def clean_scene(rows=96, columns=72, bands=30):
    return flight_line(rows, columns, bands, seed=0).compute()


def with_gaussian(cube, deviation=0.02, seed=0):
    return cube.copy(data=cube.data + np.random.default_rng(seed).normal(0, deviation, cube.shape).astype("f4"))


def bare(values):
    return xr.DataArray(np.asarray(values, "f4"), dims=("band", "y", "x"))
