"""What is left of the noise of a real scene when it is restored from only some of its bands.

    python benchmarks/some_bands.py --scenes FOLDER

The scene restored with all its bands serves as the truth. Each figure is the RMS error after restoring over that
before, in units of each band's noise, so above 1 the scene was made worse. A second table counts how often that
happens to random crops with 1 to 15 random bands.
"""

import warnings
from itertools import islice

import numpy as np
from scenes import Scenes, heading, labelled, parser_for, row, title

import hsiscale

SIDE = 110
SCENES = ("reno", "jasper", "pavia", "abu-airport", "abu-urban", "abu-beach", "urban", "enmap", "aviris-lake")
COUNTS = (3, 5, 8, 13, 16, 24, 32, 48, 64)
DRAWS, SIDES = 40, (32, 48, 64, SIDE)
WORSE = 1.02, 2


def error_left(cube, truth, noise):
    restored = hsiscale.restore(labelled(cube)).to_numpy()
    after, before = (np.nanmean(((values - truth) / noise[:, None, None]) ** 2) for values in (restored, cube))
    return np.sqrt(after / before)


def random_crops(cube, random):
    """Those that lie mostly outside the scene's footprint are drawn again."""
    while True:
        bands, side = np.sort(random.choice(len(cube), random.integers(1, 16), replace=False)), random.choice(SIDES)
        y, x = (random.integers(max(size - side, 0) + 1) for size in cube.shape[1:])
        if np.isfinite(cube[crop := np.s_[bands, y : y + side, x : x + side]]).mean() > 0.5:
            yield crop


def main():
    warnings.simplefilter("ignore")
    options = parser_for(__doc__, SCENES).parse_args()
    scenes = Scenes(options.scenes)
    names = scenes.among(options.only)
    heading("Scene", *(f"{count} bands" for count in COUNTS))
    drawn, random = {}, np.random.default_rng(0)
    for name in names:
        cube = scenes.delivered(name)[:, :SIDE, :SIDE]
        stats = hsiscale.survey(labelled(cube))
        truth, cube = hsiscale.restore(labelled(cube), stats=stats).to_numpy()[stats.active], cube[stats.active]
        choices = (np.linspace(0, len(cube) - 1, count).round().astype(int) for count in COUNTS)
        row(title(name), *(f"{error_left(cube[some], truth[some], stats.noise[some]):.2f}" for some in choices))
        crops = islice(random_crops(cube, random), DRAWS)
        drawn[name] = np.array([error_left(cube[crop], truth[crop], stats.noise[crop[0]]) for crop in crops])
    print()
    heading("Scene", "Median", *(f"Of {DRAWS}, above {limit}" for limit in WORSE), "Worst")
    for name, errors in drawn.items():
        row(title(name), np.median(errors), *(np.count_nonzero(errors > limit) for limit in WORSE), errors.max())


if __name__ == "__main__":
    main()
