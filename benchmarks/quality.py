"""The default, with no parameter given, against peers that are tuned on the truth: MPSNR in dB under added noise.

    python benchmarks/quality.py --scenes FOLDER

The published models run behind our survey, so stripes, dead elements and impulses are corrected for them too.
"""

import time
import warnings
from collections import defaultdict

import numpy as np
from peers import GRIDS, best_mnf, best_of_grid
from scenes import REFERENCES, Scenes, heading, mpsnr, parser_for, row, title, with_noise

import hsiscale

DELIVERED = ("pushbroom", "spikes", "worn", "resampled", "banded", "map-bilinear", "map-nearest")
TEXTBOOK = ("white-0.02", "white-0.1", "e3dtv-f")


def scores(truth, noisy, methods):
    """That of the default; those of the peers at their best; and those of the published models untuned."""
    stats = hsiscale.survey(noisy)
    tuned, untuned = {"MNF": best_mnf(truth, noisy)[0]}, {}
    for method in methods:
        untuned[method], tuned[method] = best_of_grid(truth, noisy, method, stats)
    return mpsnr(truth, hsiscale.restore(noisy, stats=stats)), tuned, untuned


def summarise(results, methods):
    """`results` holds, for each case, the `scores` of each scene."""
    print("\nMargins of the default:\n")
    heading("Noise", "Over the best peer, mean", "Worst", "Ahead in", "Over MNF, mean")
    for kind, is_textbook in (("Delivered", False), ("Textbook", True)):
        if cells := [cell for case, cells in results.items() if (case in TEXTBOOK) == is_textbook for cell in cells]:
            margins = np.array([ours - max(tuned.values()) for ours, tuned, _ in cells])
            over_mnf = np.mean([ours - tuned["MNF"] for ours, tuned, _ in cells])
            ahead = f"{(margins > 0).sum()} of {len(margins)}"
            row(kind, f"{margins.mean():+.2f}", f"{margins.min():+.2f}", ahead, f"{over_mnf:+.2f}")
    print("\nThe mean over the scenes, with the peers tuned:\n")
    heading("Noise", "Default", "MNF", *(f"`{method}`" for method in methods))
    for case, cells in results.items():
        row(f"`{case}`", *np.mean([[ours, *tuned.values()] for ours, tuned, _ in cells], 0))
    print("\nWhat each published model loses without tuning:\n")
    heading("Method", "Mean", "Most")
    for method in methods:
        losses = [tuned[method] - untuned[method] for cells in results.values() for _, tuned, untuned in cells]
        row(f"`{method}`", np.mean(losses), np.max(losses))


def main(arguments=None):
    parser = parser_for(__doc__, REFERENCES)
    parser.add_argument("--cases", nargs="+", default=DELIVERED + TEXTBOOK, help="of `simulate`, or white-LEVEL")
    parser.add_argument("--methods", nargs="*", choices=GRIDS, default=list(GRIDS), help="the peers beside MNF")
    parser.add_argument("--side", type=int, default=64, help="of the crop, in pixels")
    parser.add_argument("--bands", type=int, help="use only so many")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    scenes, results, start = Scenes(options.scenes), defaultdict(list), time.process_time()
    names = scenes.among(options.only)
    heading("Scene", "Noise", "Noisy", "Default", "MNF", *(f"`{method}`" for method in options.methods), "Margin")
    for name in names:
        truth = scenes.truth(name, options.side, options.bands)
        for case in options.cases:
            noisy = with_noise(truth, case, options.seed)
            results[case].append(scores(truth, noisy, options.methods))
            ours, tuned, _ = results[case][-1]
            margin = f"{ours - max(tuned.values()):+.2f}"
            row(title(name), f"`{case}`", mpsnr(truth, noisy), ours, *tuned.values(), margin)
    summarise(results, options.methods)
    print(f"\nThat took {time.process_time() - start:.0f} s of processor time.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hsiscale.HsiscaleWarning)  # the grids hold settings that do badly
    main()
