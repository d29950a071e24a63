"""The statistics, the log, the provenance and the report say what the survey found."""

import json
import logging

import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, on_a_map, restored, shared_by_bands, striped, surveyed

import hsiscale

CLEAN = mixture(96, 88)
BAND, Y, X = np.ogrid[:60, :96, :88]
JUMPS = np.random.default_rng(0).normal(0, SIGMA, (96, 1)) * (BAND < 30)
CUBES = {
    "neighbouring bands correlate": shared_by_bands(CLEAN),
    "wandering about a heading": on_a_map(CLEAN, 17, 0, roll=2.5),
    "jumps between rows": striped(noisy(CLEAN + JUMPS)),
    "with a period of": noisy(CLEAN + SIGMA * np.sin(0.9 * X + 0.5 * Y + 0.25 * BAND)),
}


@pytest.mark.parametrize("finding", CUBES)
def test_a_finding_is_told_everywhere(finding, caplog, tmp_path):
    cube = labelled(CUBES[finding])
    with caplog.at_level(logging.INFO, "hsiscale.survey"):
        stats = hsiscale.survey(cube)
    hsiscale.save(hsiscale.restore(cube, stats=stats), tmp_path / "out.zarr")
    result = hsiscale.open_cube(tmp_path / "out.zarr")
    hsiscale.report(cube, result, tmp_path / "page.html")
    recorded = " ".join(json.loads(result.attrs["provenance"])["survey"].values())
    for text in (repr(stats), caplog.text, recorded, (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert finding in text


@pytest.mark.parametrize("finding", CUBES)
def test_a_finding_is_saved(finding, tmp_path):
    stats = surveyed(CUBES[finding])
    hsiscale.save(stats, tmp_path / "line.npz")
    loaded = hsiscale.load_statistics(tmp_path / "line.npz")
    assert repr(loaded) == repr(stats)
    np.testing.assert_array_equal(restored(CUBES[finding], stats=loaded), restored(CUBES[finding], stats=stats))


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_found_in_white_noise(seed):
    stats = surveyed(noisy(mixture(96, 88, seed=seed), seed=seed + 10))
    found = stats.summary()
    assert (found["shared noise"], found["stripes"], found["dead elements"]) == ("none", "none", "0")
    assert "interference" not in found and stats.heading is None
