"""All methods with no parameter given, side by side: MPSNR in dB, and speed on one core with the survey left out.

    python benchmarks/methods.py

Takes under three minutes.
"""

import time
from itertools import product

import dask
from scenes import degraded, labelled, mpsnr, reference

import hsiscale
from hsiscale._models.registry import METHODS

CELLS = list(product(("reno", "jasper", "urban"), ("gauss", "mixed", "pushbroom")))


def row(label, cells):
    print(f"{label:18}" + "".join(f"{cell:>13}" for cell in cells), flush=True)


def main():
    seconds, voxels = dict.fromkeys(METHODS, 0.0), 0
    row("", ["noisy", *METHODS])
    for name, case in CELLS:
        clean = reference(name)
        noisy = labelled(degraded(clean, case))
        stats, scores = hsiscale.survey(noisy), [mpsnr(clean, noisy)]
        for method in METHODS:
            lazy = hsiscale.restore(noisy, method, tile=max(clean.shape[1:]), stats=stats)
            if not voxels:
                hsiscale.restore(noisy[:, :16], method, stats=stats).compute()  # compiles the kernels
            start = time.process_time()
            result = lazy.to_numpy()
            seconds[method] += time.process_time() - start
            scores.append(mpsnr(clean, result))
        voxels += clean.size
        row(f"{name} {case}", [f"{score:.2f}" for score in scores])
    row("Mvoxel/s", ["", *(f"{voxels / seconds[method] / 1e6:.2f}" for method in METHODS)])


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
