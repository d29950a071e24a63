"""The published models lose the streaks and the interference that the default method loses."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, mixture, noisy, restored, rms, strongly_streaked, surveyed

import hsiscale

CLEAN = mixture(100, 100, 40)
BAND, Y, X = np.ogrid[:40, :100, :100]
METHODS = ["e3dtv", *map(slow, ["l0l1htv", "hsstv", "csswhtv", "lrdstv"])]
CUBES = {
    "streaks": strongly_streaked(CLEAN, 4),
    "interference": noisy(CLEAN + 3 * SIGMA * np.sin(0.9 * X + 0.5 * Y + 0.25 * BAND)),
}


@pytest.fixture(scope="module", params=CUBES)
def scene(request):
    return CUBES[request.param], surveyed(CUBES[request.param])


@pytest.mark.parametrize("method", METHODS)
def test_banding_goes_from_every_tile_and_leaves_less_error_than_the_noise(scene, method):
    cube, stats = scene
    assert rms(restored(cube, method=method, stats=stats, tile=64) - CLEAN) < 0.9 * SIGMA


def test_as_published_a_model_is_left_with_it(scene):
    cube, stats = scene
    assert rms(restored(cube, method="csswhtv", stats=stats, normalize=False) - CLEAN) > SIGMA


@pytest.mark.slow
def test_real_oblique_stripes_go(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat").to_numpy()
    before, after = (np.diff(part[141], axis=0) for part in (cube, restored(cube, method="hsstv")))
    assert rms(after) < 0.2 * rms(before)
