"""How many distant pixels a fault moves in scenes that are larger than the sample, if it lies on a window of that.

    python benchmarks/locality_large.py --scenes FOLDER

A real scene is restored, laid out obliquely and mirrored until it fills the size, and given new Gaussian noise of its
own level. The simulated scene gets each kind of delivered noise. Takes about ten minutes.
"""

import warnings

import numpy as np
from locality import moved, parsed
from scenes import Scenes, heading, labelled, row, title

import hsiscale
from hsiscale._survey.sample import CELL, spectral_swaths

SIDE, MOST_BANDS = 480, 110
SCENES = ("reno", "jasper", "pavia", "muufl", "abu-airport", "abu-beach")
NOISES = ("pushbroom", "resampled", "banded", "map-bilinear", "airborne", "worn", "spikes")
TURN = np.radians(27)  # so that neither the mirrors' seams nor the scene's own lines run along the columns
# Bands, rows and columns of up to 1 % of the pixels, and how many times the band's deviation is added there.
FAULTS = (
    ((1, 48, 48), 1e30),
    ((1, 48, 48), -10),
    ((1, 48, 48), 1),
    ((2, 48, 48), 40),
    ((12, 48, 48), -2),
    ((None, 48, 48), 10),
    ((1, 24, 24), 3),
    ((1, 160, 14), -5),
    ((6, 4, SIDE), 3),
    ((1, SIDE, 4), -3),
)


def laid_out(cube):
    cube = cube[:: -(-len(cube) // MOST_BANDS)]
    stats = hsiscale.survey(labelled(cube))
    clean, (y, x) = hsiscale.restore(labelled(cube), stats=stats).to_numpy(), np.indices((SIDE, SIDE))
    places = []
    for place, size in ((y * np.cos(TURN) + x * np.sin(TURN), 1), (x * np.cos(TURN) - y * np.sin(TURN), 2)):
        place = np.rint(place).astype(int) % (2 * cube.shape[size])
        places.append(np.minimum(place, 2 * cube.shape[size] - 1 - place))
    noise = stats.noise[:, None, None] * np.random.default_rng(0).standard_normal((len(cube), SIDE, SIDE))
    return (clean[:, *places] + noise).astype("f4", order="C")


def placed(bands, seed):
    random, swaths = np.random.default_rng(seed), spectral_swaths(np.ones((SIDE // CELL,) * 2, int), SIDE, SIDE)
    corners = [(rows.start, swath.columns.start) for swath in swaths for rows in swath.rows]
    for (depth, *sides), size in FAULTS:
        sides = [depth or bands, *sides]
        starts = np.minimum([random.integers(bands), *random.choice(corners)], np.subtract((bands, SIDE, SIDE), sides))
        yield tuple(map(slice, starts, starts + sides)), size


def measure(name, cube, options):
    stats = hsiscale.survey(labelled(cube))
    before = hsiscale.restore(labelled(cube), options.method, stats=stats).to_numpy()
    shares = np.array([moved(cube, options.method, stats, before, *at)[0] for at in placed(len(cube), options.seed)])
    row(name, str(np.count_nonzero(shares)), f"{shares.max():.2g}")


def main():
    warnings.simplefilter("ignore")  # the faults may trip the guard
    options = parsed(__doc__, SCENES)
    scenes = Scenes(options.scenes)
    names = scenes.among(options.only)
    heading("Scene", f"Faults of {len(FAULTS)} that move any", "Most, %")
    for name in names:
        measure(title(name), laid_out(scenes.delivered(name)), options)
    for noise in NOISES:
        cube = hsiscale.simulate(noise=noise, lines=SIDE, columns=SIDE, bands=80).to_numpy()
        measure(f"Simulated, `{noise}`", cube, options)


if __name__ == "__main__":
    main()
