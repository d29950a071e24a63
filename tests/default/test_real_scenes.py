import numpy as np
import pytest

import hsiscale

CUBES = ["HYDICE-urban.mat", "MUUFL.mat", "a_hsi_img_for_VI_demo.mat", "abu-airport-1.mat", "abu-beach-1.mat"]


@pytest.mark.parametrize("name", CUBES)
def test_what_is_removed_is_the_size_of_the_noise(shared, name):
    cube = hsiscale.open_cube(shared / "cubes" / name)
    stats = hsiscale.survey(cube)
    removed = (cube - hsiscale.restore(cube, stats=stats)).to_numpy()[stats.active]
    assert np.isfinite(removed).all()
    by_element = removed.swapaxes(1, 2) if stats.stripes == "rows" else removed
    working = np.where(stats.dead[:, None], np.nan, by_element)
    assert np.percentile(np.nanstd(working, (1, 2)) / np.hypot(stats.noise, stats.stripe_level), 95) < 1.3
