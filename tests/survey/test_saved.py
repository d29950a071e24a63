import json
from dataclasses import replace

import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, striped, surveyed

import hsiscale

WAVELENGTH = np.linspace(400, 1000, 60)


@pytest.fixture(scope="module")
def line():
    return striped(noisy(mixture(160)))


@pytest.fixture(scope="module")
def stats(line):
    return hsiscale.survey(labelled(line, wavelength=WAVELENGTH))


def test_saved_statistics_restore_the_same(line, stats, tmp_path):
    hsiscale.save(stats, tmp_path / "line.npz")
    loaded = hsiscale.load_statistics(tmp_path / "line.npz")
    assert repr(loaded) == repr(stats)
    assert loaded.texture.keys() == stats.texture.keys()
    np.testing.assert_array_equal(restored(line, stats=loaded), restored(line, stats=stats))


def test_they_serve_another_line_of_the_same_sensor(stats):
    clean = mixture(40, seed=9)
    assert rms(restored(striped(noisy(clean, seed=5)), stats=stats) - clean) < 0.35 * SIGMA


def test_another_line_keeps_its_own_brightness_and_cover(stats):
    clean = 0.6 * mixture(40, seed=9)[::-1]
    assert rms(restored(striped(noisy(clean, seed=5)), stats=stats) - clean) < 0.8 * SIGMA


def test_a_band_that_another_line_lacks_is_not_invented(stats):
    clean = mixture(40, seed=9)
    cube = striped(noisy(clean, seed=5))
    cube[7], cube[30] = np.nan, 0
    result = restored(cube, stats=stats, tile=32)
    np.testing.assert_array_equal(result[[7, 30]], cube[[7, 30]])
    assert rms(np.delete(result - clean, [7, 30], 0)) < 0.37 * SIGMA


def test_corrections_are_not_applied_to_other_elements(stats):
    clean = mixture(40, 30, seed=9)
    with pytest.warns(hsiscale.HsiscaleWarning, match="56 detector elements and this cube has 30"):
        assert rms(restored(noisy(clean), stats=stats) - clean) < 0.3 * SIGMA


@pytest.mark.parametrize(
    ("cube", "options", "message"),
    [
        (labelled(mixture(bands=50)), {}, "60 bands and the cube has 50"),
        (labelled(mixture(), wavelength=WAVELENGTH + 100), {}, "100.0 nm"),
        (labelled(mixture(), good_band=np.arange(60) != 4), {}, "band 4 is marked bad"),
        (labelled(mixture()), {"stripes": "rows"}, "survey again"),
    ],
)
def test_statistics_that_do_not_fit_are_refused(stats, cube, options, message):
    with pytest.raises(hsiscale.HsiscaleError, match=message):
        hsiscale.restore(cube, stats=stats, **options)


@pytest.mark.parametrize("keep", [0, 10, 3000])
def test_a_damaged_file_is_named(stats, tmp_path, keep):
    path = tmp_path / "line.npz"
    hsiscale.save(stats, path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(hsiscale.HsiscaleError, match="not a whole hsiscale statistics file"):
        hsiscale.load_statistics(path)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "hsiscale-statistics", "version": 99}))
    with pytest.raises(hsiscale.HsiscaleError, match="version 99; upgrade"):
        hsiscale.load_statistics(tmp_path / "new.npz")


def test_a_notebook_shows_a_table_of_plain_text():
    page = replace(surveyed(noisy(mixture())), notes=("<b>bold</b>",))._repr_html_()
    assert "64 rows, 56 columns, 60 bands" in page
    assert "&lt;b&gt;bold" in page
