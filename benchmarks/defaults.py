"""Each published model with no parameter given, against the best of a small grid around its defaults.

    python benchmarks/defaults.py [METHOD ...]

Takes about five minutes on one core. Exits with 1 if a default is more than 1 dB below the best.
"""

import sys
from itertools import product

from scenes import degraded, labelled, mpsnr, reference

import hsiscale
from hsiscale._models.registry import model_class

# Multiples of the default.
GRIDS = {
    "l0l1htv": {"tv_weight": (0.6, 1, 1.6), "edge_share": (0.7, 1, 1.2)},
    "hsstv": {"spatial_weight": (0.4, 1, 2.5), "noise_radius": (0.95, 1, 1.04)},
    "csswhtv": {"spatial_weight": (0.5, 1, 2), "spectral_weight": (0.6, 1, 1.6)},
    "e3dtv": {"rank": (0.5, 1, 1.5), "tv_weight": (0.7, 1, 1.4)},
    "lrdstv": {"tv_weight": (0.3, 1, 3), "rank_weight": (0.6, 1, 1.6)},
}
# Then searched by themselves from the best point, where there are impulses.
SPARSE = {
    "l0l1htv": {"sparse_weight": (0.6, 1.6)},
    "hsstv": {"sparse_radius": (0.85, 1.15)},
    "e3dtv": {},
    "lrdstv": {"sparse_weight": (0.6, 1.6)},
}


def search(method, clean, noisy, stats, grids):
    """The score of the defaults, the best score, and the multiples that gave it."""
    defaults = model_class(method)().resolved(stats)

    def score(multiples):
        values = {name: getattr(defaults, name) * multiple for name, multiple in multiples.items()}
        if "rank" in values:
            values["rank"] = max(1, round(values["rank"]))
        if "edge_share" in values:
            values["edge_share"] = min(1.0, values["edge_share"])
        return mpsnr(clean, hsiscale.restore(noisy, method, tile=max(clean.shape[1:]), stats=stats, **values))

    first = best = score({})
    chosen = {}
    for grid in grids:
        points = [chosen | dict(zip(grid, multiples, strict=True)) for multiples in product(*grid.values())]
        for point in [point for point in points if grid and set(point.values()) != {1}]:
            if (found := score(point)) > best:
                best, chosen = found, point
    return first, best, chosen


def main(methods):
    losses = []
    print(f"{'MPSNR, dB':24}{'default':>8}{'best':>8}  multiples of the defaults")
    for name, case in product(("reno", "jasper"), ("gauss", "mixed")):
        clean = reference(name)
        noisy = labelled(degraded(clean, case))
        stats = hsiscale.survey(noisy)
        for method in methods or GRIDS:
            if case == "gauss" or method in SPARSE:
                grids = [GRIDS[method], *([SPARSE[method]] if case == "mixed" else [])]
                default, best, chosen = search(method, clean, noisy, stats, grids)
                losses.append(best - default)
                print(f"{method:9}{name:8}{case:7}{default:8.2f}{best:8.2f}  {chosen}", flush=True)
    print(f"greatest loss {max(losses):.2f} dB (target 1.0)")
    return int(max(losses) > 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
