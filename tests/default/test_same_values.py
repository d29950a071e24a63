"""A resumed run, or a cluster, mixes chunks from several processes, so these must agree to the last bit."""

import os
import subprocess
import sys

import dask
import numpy as np
import pytest
from marks import slow
from mixtures import labelled, mixture, noisy, striped, surveyed
from runs import values_of

import hsiscale


@pytest.fixture(scope="module")
def cube():
    """Large enough to be lent threads, and of so high a rank that the sums over components are vectorised."""
    random, scene = np.random.default_rng(0), mixture(160, 64, 120)
    scene += np.tensordot(random.standard_normal((120, 24)), 0.02 * random.standard_normal((24, 160, 64)), 1)
    cube, chance = striped(noisy(scene)), random.random(scene.shape)
    cube[chance < 0.02] = random.uniform(0, 3, (chance < 0.02).sum())
    cube[chance > 0.99] = np.nan
    return cube


@pytest.mark.parametrize("workers", [slow(2), 3])
def test_the_survey_does_not_depend_on_its_threads(cube, workers):
    with dask.config.set(num_workers=1):
        alone = surveyed(cube)
    with dask.config.set(num_workers=workers):
        np.testing.assert_equal(surveyed(cube).arrays(), alone.arrays())


@pytest.mark.slow
def test_the_run_that_compiles_the_kernels_agrees_with_those_that_load_them(cube, tmp_path):
    hsiscale.save(labelled(cube), tmp_path / "line.img")
    for output in ("compiled.zarr", "loaded.zarr"):
        command = [sys.executable, "-m", "hsiscale", "restore", "line.img", output]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, check=True)
    np.testing.assert_array_equal(values_of(tmp_path / "compiled.zarr"), values_of(tmp_path / "loaded.zarr"))
