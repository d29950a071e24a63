"""How many distant pixels a fault moves in scenes whose stripes are several times their noise.

    python benchmarks/locality_stripes.py --scenes FOLDER

Each scene gets little noise, and either stripes that differ from band to band, or long-tailed ones that runs of bands
share. The faults are those of locality.py, without its plausible patches. Takes about five minutes.
"""

import warnings
from itertools import islice

import numpy as np
from locality import FAULTS, SIDE, moved, parsed, placed
from scenes import REFERENCES, Scenes, heading, labelled, mpsnr, row, title
from scipy.ndimage import gaussian_filter1d

import hsiscale

NOISE, DRAWS = 0.004, 4
GAIN, OFFSET = 0.02, 0.015
SHARED_SPECTRA, SHARED_SIZE, SHARED_BANDS = 5, 0.05, (6, 25)


def own_stripes(cube, random):
    gain, offset = random.standard_normal((2, len(cube), 1, cube.shape[2]))
    return cube * (1 + GAIN * gain) + OFFSET * offset


def shared_stripes(cube, random):
    spectra = gaussian_filter1d(random.standard_normal((SHARED_SPECTRA, len(cube))), 1.5)
    first, count = random.integers(len(cube), size=(SHARED_SPECTRA, 1)), random.integers(*SHARED_BANDS)
    spectra *= (np.arange(len(cube)) - first) % len(cube) < count
    return cube + SHARED_SIZE * (spectra.T @ random.standard_t(3, (SHARED_SPECTRA, cube.shape[2])))[:, None]


def measure(truth, stripes, method, seed):
    """The restored scene's MPSNR, and the share of the distant pixels that each fault moves."""
    random = np.random.default_rng(seed)
    cube = stripes(truth + NOISE * random.standard_normal(truth.shape), random).astype("f4")
    stats = hsiscale.survey(labelled(cube))
    before = hsiscale.restore(labelled(cube), method, stats=stats).to_numpy()
    faults = islice(placed(cube.shape, seed), len(FAULTS))
    return mpsnr(truth, before), [moved(cube, method, stats, before, *fault)[0] for fault in faults]


def main():
    warnings.simplefilter("ignore")  # the faults may trip the guard
    options = parsed(__doc__, REFERENCES)
    scenes, seeds = Scenes(options.scenes), range(options.seed * DRAWS, (options.seed + 1) * DRAWS)
    heading("Scene", "Stripes", "MPSNR", f"Faults of {DRAWS * len(FAULTS)} that move any", "Most, %")
    for name in scenes.among(options.only):
        truth = scenes.truth(name)[:, :SIDE, :SIDE]
        for kind, stripes in (("Of each band", own_stripes), ("Shared", shared_stripes)):
            scores, shares = zip(*(measure(truth, stripes, options.method, seed) for seed in seeds), strict=True)
            row(title(name), kind, np.mean(scores), str(np.count_nonzero(shares)), f"{np.max(shares):.2g}")


if __name__ == "__main__":
    main()
