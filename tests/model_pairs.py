"""Each compiled solver beside its plain version, set up for the same problem."""

from types import SimpleNamespace

import numpy as np
import plain_models

from hsiscale._models.registry import model_class
from hsiscale._survey.texture import EXPONENTS, measure_texture

SETTINGS = {
    "l0l1htv": {"sparse_weight": 0.2, "tv_weight": 0.1, "penalty": 0.3, "edge_share": 0.7},
    **{
        f"hsstv p={p}": {"p": p, "spatial_weight": 0.1, "noise_radius": 0.04, "sparse_radius": 0.01, "step": 0.05}
        | {"lower": 0.1, "upper": 0.9}
        for p in (1, 2)
    },
    "csswhtv": {"spatial_weight": 0.1, "spectral_weight": 0.05, "penalty": 0.7},
    "e3dtv": {"rank": 3, "tv_weight": 0.4, "penalty": 5.0, "growth": 1.2},
    **{
        f"lrdstv algorithm={algorithm}": {"algorithm": algorithm, "sparse_weight": 0.05, "tv_weight": 0.02}
        | {"rank_weight": 0.01, "penalty": 4.0}
        for algorithm in (1, 2)
    },
}


def unit_statistics(cube, breaks, noise=0.05):
    """What the models read of a survey, for a cube whose bands span 0 to 1."""
    zero = np.zeros(len(cube))
    texture = measure_texture([cube], [cube], zero + noise, breaks)
    levels = {"low": zero, "high": zero + 1, "noise": zero + noise, "outlier_rate": zero, "photon": zero, "mean": zero}
    flawless = {"stripes": "none", "element_axis": 2, "line_offset": None}
    flawless["bounds"] = SimpleNamespace(ceiling=zero + np.inf)
    return SimpleNamespace(**levels, **flawless, streaks=None, breaks=breaks, rank=2, texture=texture)


def paper_weights(cube, stats, present=None):
    """CSSWHTV's weights by the paper's formulas.

    The survey only estimates their sums over the scene, from strips, and is tested by itself. So that two solvers can
    be held to the same problem, `stats` is given the exact sums.
    """
    table = [plain_models.CSSWHTVWeights(cube, stats.breaks, alpha, present) for alpha in EXPONENTS]
    weights = plain_models.CSSWHTVWeights(cube, stats.breaks, 2, present)
    stats.texture["mean_pixel_weight"] = np.array([entry.mean_tau for entry in table]) / len(cube) ** 0.5
    stats.texture["band_roughness"] = np.array([weights.fv_k[:-1], weights.qv_k[:-1]])
    return weights.by_pixel, weights.by_band


def both_versions(name, cube, breaks):
    """Two generators of estimates: the compiled one and the plain one."""
    method, settings, stats = name.split()[0], dict(SETTINGS[name]), unit_statistics(cube, breaks)
    model = model_class(method)(**settings).resolved(stats)
    problem, (bands, rows, columns) = model.pose(cube, stats), cube.shape
    problem.start[:] = cube.reshape(bands, -1)
    if method == "l0l1htv":
        settings["budget"] = model.edge_budget(problem, stats)
        del settings["edge_share"]
    elif method == "lrdstv":
        settings["lambda_3"] = settings.pop("rank_weight") * ((rows * columns) ** 0.5 + bands**0.5) ** 2
    elif method == "csswhtv":
        by_pixel, by_band = paper_weights(cube, stats)
        settings["by_pixel"] = (settings.pop("spatial_weight") * by_pixel).astype("f4")
        settings["by_band"] = (settings.pop("spectral_weight") * (rows * columns) ** 0.5 * by_band).astype("f4")
    plain = getattr(plain_models, method)(cube, plain_models.Differences(cube.shape, breaks), **settings)
    return (iterate.cube for iterate in model.steps(problem, stats)), plain
