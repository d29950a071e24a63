"""The part of a table's stripes that lies within the subspace, by `line_steps`, so that no bad line sways the others.

What a line that dwarfs the rest teaches of the stripes' spectra holds for it alone. So the others are estimated again
with it bridged, and it keeps only what the first estimate gave it beyond the lines beside it. Empty lines are bridged
from the start.
"""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.images import combine
from hsiscale._numerics.line_steps import Lines, bridged, step_weights, steps_across, worse_end
from hsiscale._survey.robust import WIDEST_FAULT, narrow, running_median
from hsiscale._survey.stripe_covariance import relief, step_filter
from hsiscale._survey.stripe_evidence import FAINTEST_STRIPES, Evidence, dwarfing

_OF_THE_LARGEST = 0.05, 0.15  # line in a mode. With less, a line has under 2 % of its say in the spectrum.
_STRONG = 1.0, 4.0  # a mode's shared variance over all bands. With less, it comes and goes at a nudge.
_TIERS = 2  # of such lines: a fault, and the scene's own bad lines


def from_steps(
    images: Floats, live: Mask, real: Mask, halves: Lines, basis: Floats, unknown: Floats, evidence: Evidence
) -> tuple[Floats, Floats]:
    """The stripes (band, line), and for each line the strength of those that bands share.

    `unknown` is the covariance of those that they do not. A line that is not `real` parts two windows of the sample.
    """
    enough = len(basis) >= FEW_BANDS  # fewer cannot show that a spectrum is no ground's, or a line no road

    def estimate(images: Floats, live: Mask, flawed: Floats, aside: Floats, tiers: int) -> tuple[Floats, Floats]:
        steps, valid = steps_across(images, live)
        weights, bridges = step_weights(steps, valid, halves)[0], worse_end(aside).astype(np.float32)
        striped, at_steps = enough * max(evidence.widespread > 0, flawed.max()), enough * worse_end(flawed)
        prior, shared = step_filter(steps, weights * (1 - bridges), halves, 1, unknown, basis, striped, at_steps)
        mean_steps = combine(prior.filters, halves.means(steps, weights)[:, :1])
        ground = relief(mean_steps[:, 0], basis @ prior.patterns)[:, None]
        counts = halves.counts(weights).sum(0, keepdims=True) * (1 - bridges / 2)  # a bridge's two steps are one
        modes = prior.stripes(mean_steps, counts, ground, aside)[:, 0]
        with_all = basis @ prior.patterns @ modes
        energies = (prior.patterns**2).sum(0) * shared
        of_all = np.full(len(flawed), energies.sum() / (FAINTEST_STRIPES * len(basis)))
        strong = prior.shared * np.interp(energies, _STRONG, (0, 1))
        # Only stripes that bands share are so strong that the lost steps of a road shift the lines beyond it.
        if roads := enough * strong.max():
            roads *= prior.between_edges(mean_steps, counts, WIDEST_FAULT)[0]
        gross = np.clip(strong @ _dominant(modes), np.maximum(flawed, roads), 1).astype(np.float32)
        if tiers == 0 or not gross.any():
            return with_all, of_all
        found, strength = estimate(*bridged(images, live, gross), 0 * flawed, aside + gross * (1 - aside), tiers - 1)
        alone = with_all - bridged(with_all[:, None], live.sum(0)[None] > 0, gross)[0][:, 0]
        return found + alone, strength + gross * (of_all - strength)

    empty = 1.0 * (narrow(live.sum(0) == 0) & real)
    return estimate(*bridged(images, live, empty), evidence.gross, empty, _TIERS)


def _dominant(modes: Floats) -> Floats:
    """(mode, line): from 0 to 1 for the lines that dwarf the rest in a mode, unless another dwarfs them in turn."""
    size = np.abs(modes - running_median(modes))
    return dwarfing(size) * np.interp(size / (size.max(1, keepdims=True) + 1e-30), _OF_THE_LARGEST, (0, 1))
