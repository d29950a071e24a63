import numpy as np
import pytest
from marks import slow
from scipy.ndimage import median_filter

import hsiscale

CUBES = [
    "HYDICE-urban.mat",
    "MUUFL.mat",
    "a_hsi_img_for_VI_demo.mat",
    slow("abu-airport-1.mat"),
    slow("abu-beach-1.mat"),
]


@pytest.mark.parametrize("name", CUBES)
def test_what_is_removed_is_the_size_of_the_noise(shared, name):
    cube = hsiscale.open_cube(shared / "cubes" / name)
    stats = hsiscale.survey(cube)
    removed = (cube - hsiscale.restore(cube, stats=stats)).to_numpy()[stats.active]
    assert np.isfinite(removed).all()
    by_element = removed.swapaxes(1, 2) if stats.stripes == "rows" else removed
    working = np.where(stats.dead[:, None], np.nan, by_element)
    assert np.percentile(np.nanstd(working, (1, 2)) / np.hypot(stats.noise, stats.stripe_level), 95) < 1.3


@pytest.mark.slow
def test_the_ripple_of_a_real_satellite_scene_is_found(shared):
    stats = hsiscale.survey(hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif"))
    assert "5.2" in stats.summary()["interference"] or "5.3" in stats.summary()["interference"]
    assert stats.heading == pytest.approx(15, abs=3)


def test_the_noise_that_real_bands_share_leaves_a_river(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat")
    before, after = (values[:, 45:95, 55:95].diff("x").std(("y", "x")) for values in (cube, hsiscale.restore(cube)))
    assert np.median(after / before) < 0.45


@pytest.mark.slow
def test_real_oblique_stripes_are_not_drawn_into_the_clean_bands(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat")
    stats = hsiscale.survey(cube)
    removed = (cube - hsiscale.restore(cube, stats=stats)).std(("y", "x")) / stats.noise
    assert removed[40:90].max() < 1.3


def test_a_real_river_keeps_its_elements_and_is_left_without_specks(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat")
    stats = hsiscale.survey(cube)
    river = hsiscale.restore(cube, stats=stats)[1, 45:95, 55:95].to_numpy()
    assert not stats.dead.any()
    assert np.abs(river - median_filter(river, 3)).max() < 0.6 * stats.noise[1]
