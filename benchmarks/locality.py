"""How many pixels more than 8 away from a fault move by over 3 noise deviations, on real scenes.

    python benchmarks/locality.py --scenes FOLDER

Each kind of fault is put at seeded places. A pixel has moved if any of its bands has; the last column counts only those
whose RMS over the bands has. Takes about ten minutes.
"""

import warnings

import numpy as np
from scenes import Scenes, heading, labelled, parser_for, row, title
from scipy.ndimage import binary_dilation

import hsiscale

SIDE = 110
SCENES = ("reno", "jasper", "pavia", "muufl", "abu-airport", "abu-urban", "abu-beach", "urban", "enmap", "vims")
PLACES = 2
# Bands, rows and columns, where None is all; and how many times the band's deviation is added there.
FAULTS = (
    ((1, 1, 1), 1e30),
    ((1, 4, 4), 1e3),
    ((1, 3, 3), -5),
    ((1, None, 1), -8),
    ((1, None, 1), 0.5),
    ((6, None, 1), 0.5),
    ((None, 1, None), -2),
    ((12, 5, 5), 3),
    ((None, 3, 3), 10),
    ((None, 6, 6), 80),
    ((None, 9, 9), -1e4),
)
# Patches of about 1 % of the pixels that could be ground, so that the survey learns from them.
PLAUSIBLE = (((None, 8, 10), 2.5), ((30, 8, 10), -1), ((1, 8, 10), 0.3))


def placed(shape, seed=0):
    random = np.random.default_rng(seed)
    for sides, size in FAULTS * PLACES + PLAUSIBLE * PLACES:
        sides = [side or whole for side, whole in zip(sides, shape, strict=True)]
        starts = random.integers(np.subtract(shape, sides), endpoint=True)
        yield tuple(map(slice, starts, starts + sides)), size


def moved(cube, method, stats, before, where, size):
    spoilt, near = cube.copy(), np.zeros(cube.shape[1:], bool)
    spoilt[where] += size * np.nanstd(cube[where[0]], (1, 2), keepdims=True)
    near[where[1:]] = True
    change = np.abs(hsiscale.restore(labelled(spoilt), method).to_numpy() - before)[stats.active]
    far = ~binary_dilation(near, np.ones((17, 17))) & np.isfinite(before).any(0)
    change = change[:, far] / stats.noise[:, None]
    return 100 * (change > 3).any(0).mean(), 100 * (np.nanmean(change**2, 0) > 9).mean()


def parsed(description, scenes):
    parser = parser_for(description, scenes)
    parser.add_argument("--method", default="subspace-tv")
    parser.add_argument("--seed", type=int, default=0, help="of the faults' places")
    return parser.parse_args()


def main():
    warnings.simplefilter("ignore")  # bands without values have no deviation, and the faults may trip the guard
    options = parsed(__doc__, SCENES)
    scenes = Scenes(options.scenes)
    names = scenes.among(options.only)
    count = len(FAULTS) * PLACES
    plausible = f"Plausible patches of {len(PLAUSIBLE) * PLACES} that move any", "Most, %"
    heading("Scene", f"Faults of {count} that move any", "Most, %", *plausible, "Most by RMS, %")
    for name in names:
        cube = scenes.delivered(name)[:, :SIDE, :SIDE]
        stats = hsiscale.survey(labelled(cube))
        before = hsiscale.restore(labelled(cube), options.method, stats=stats).to_numpy()
        moves = [moved(cube, options.method, stats, before, *fault) for fault in placed(cube.shape, options.seed)]
        shares, by_rms = np.transpose(moves)
        figures = [(str(np.count_nonzero(part)), f"{part.max():.2g}") for part in np.split(shares, [count])]
        row(title(name), *figures[0], *figures[1], f"{by_rms.max():.2g}")


if __name__ == "__main__":
    main()
