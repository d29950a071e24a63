"""Statistics of format version 2, as first written. Every later release must open them whole."""

from pathlib import Path

import numpy as np
import pytest
from mixtures import SIGMA, mixture, on_a_map, restored, rms, shared_by_bands, striped

import hsiscale

STORED = Path(__file__).parent / "2"
CLEAN = mixture(80, 72, 24)
BAND, Y, X = np.ogrid[:24, :80, :72]
HUM = 2 * SIGMA * np.sin(0.9 * X + 0.5 * Y + 0.6 * BAND)
JUMPS = np.random.default_rng(0).normal(0, SIGMA, (80, 1)) * (BAND < 12)
SCENES = {
    "map": (on_a_map(CLEAN, 17, 0, roll=2.5), ["heading of 1", "neighbouring pixels"]),
    "line": (striped(shared_by_bands(CLEAN + HUM + JUMPS)), ["along columns", "jumps", "neighbouring bands", "period"]),
    "clipped": (np.minimum(shared_by_bands(CLEAN), np.float32(0.62)), ["at 0.62"]),
}


@pytest.mark.parametrize("name", SCENES)
def test_statistics_keep_their_findings_and_restore_their_scene(name):
    (cube, findings), stats = SCENES[name], hsiscale.load_statistics(STORED / f"{name}.npz")
    assert all(finding in repr(stats) for finding in findings)
    unclipped = cube < 0.62
    assert rms((restored(cube, stats=stats) - CLEAN)[unclipped]) < 0.55 * rms((cube - CLEAN)[unclipped])
