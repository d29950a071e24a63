"""What a reader should know first, in plain words."""

from collections.abc import Iterator

import numpy as np

from hsiscale._arrays import Mask
from hsiscale._report.colours import percentile
from hsiscale._report.evidence import Evidence
from hsiscale._report.sample import ratio

_STRUCTURE = 0.3  # correlation of neighbours in what was removed
_NEGLIGIBLE = 0.01  # of a band's deviation
_BIAS = 0.05  # of a band's deviation
_OVERDONE = 1.5  # removed against noise
_SEAM_CHANGE = 0.1
_SEAM_STEP = 0.3
_FEW_PIXELS = 400  # below this, chance alone sets off the statistical checks
_SHORTEST_LINE = 32
_LISTED = 6


def headline_figures(evidence: Evidence) -> Iterator[tuple[str, str]]:
    sample, usable = evidence.sample, evidence.usable
    noise = evidence.records.per_band.get("noise", sample.noise[0])
    if snr := percentile(ratio(np.abs(sample.means[1]), noise)[usable], 50):
        yield f"{snr:.{0 if snr >= 10 else 1}f}", "median signal-to-noise ratio of the input"
    removed = ratio(sample.removed_deviation, sample.deviations[0])[usable]
    yield f"{percentile(removed, 50):.1%}", "removed, of a typical band's deviation"
    yield f"{percentile(sample.structure[usable], 50):z.2f}", "structure in what was removed (0 is none)"
    yield f"{percentile(np.abs(evidence.mean_shift), 50):.2%}", "typical shift of a band's mean, of its deviation"
    yield f"{evidence.dead.sum():,}", "dead detector elements filled"


def warnings_about(evidence: Evidence) -> Iterator[str]:
    sample, provenance = evidence.sample, evidence.records.provenance
    if unconverged := provenance.get("unconverged_tiles"):
        yield (
            f"{unconverged} of {provenance.get('tiles', 'the')} tiles reached the limit of iterations before they "
            "converged. Raise the method's limit for a closer solution."
        )
    yield from (f"{str(text)[:1].upper()}{str(text)[1:]}." for text in provenance.get("warnings", ()))
    if sample.lost:
        yield f"{sample.lost:,} of the sampled values of the input are missing from the result."
    if not np.nan_to_num(sample.removed).any() and not sample.filled:
        yield "Nothing changed in the sampled pixels. Check that these are the right two files."
    if np.isfinite(sample.before).any(axis=0).sum() < _FEW_PIXELS:
        yield "The scene has too few pixels for the checks of structure, bias and seams. Judge it by the spectra."
    else:
        yield from _lost_signal(evidence)
        yield from _visible_seams(evidence)


def notes_about(evidence: Evidence) -> Iterator[str]:
    yield from map(str, evidence.records.provenance.get("notes", ()))
    if not evidence.usable.all():
        yield f"Left out of the charts as bad, constant or empty: {_listing(evidence, ~evidence.usable)}."
    if evidence.sample.filled:
        yield f"{evidence.sample.filled:,} sampled values that the input lacks were filled in. They are estimates."
    if evidence.sample.share < 1:
        yield f"Charts against wavelength use a sample of windows, {evidence.sample.share:.1%} of the scene."


def _lost_signal(evidence: Evidence) -> Iterator[str]:
    sample, deviation = evidence.sample, evidence.sample.deviations[0]
    changed = evidence.usable & (sample.removed_deviation > _NEGLIGIBLE * deviation)
    if (structured := changed & (sample.structure > _STRUCTURE)).any():
        yield (
            f"What was removed is not like random noise in {_listing(evidence, structured)}. It may be resampled "
            "noise, broad stripes or part of the scene: look at the pictures, and smooth less if it shows the scene."
        )
    explained = np.hypot(sample.roughness, _striping(evidence))
    if (overdone := changed & (sample.removed_deviation > _OVERDONE * explained)).any():
        yield f"More was removed than noise and stripes explain in {_listing(evidence, overdone)}. Detail may be lost."
    # The median leaves aside the impulses and dead lines, whose removal rightly moves a mean.
    bias = np.abs([percentile(band, 50) for band in sample.removed])
    if (biased := evidence.usable & (bias > _BIAS * deviation) & (bias > 0.25 * sample.removed_deviation)).any():
        worst = np.nanmax(ratio(bias, deviation)[biased])
        yield f"The level moved in {_listing(evidence, biased)}, by up to {worst:.0%} of the band's deviation."


def _striping(evidence: Evidence) -> np.ndarray:
    """How much of what was removed from each band differs from one column to the next."""
    steps = np.diff(evidence.sample.removed_by_column, axis=1)
    return np.array([percentile(np.abs(band), 68) for band in steps]) / np.sqrt(2)


def _visible_seams(evidence: Evidence) -> Iterator[str]:
    for seams, across in zip(evidence.seams, evidence.after.shape[:0:-1], strict=True):
        on_seams, elsewhere = seams.largest_step
        if across < _SHORTEST_LINE:
            continue
        if on_seams > max(_SEAM_STEP, 2 * elsewhere) or abs(seams.removed) > _SEAM_CHANGE:
            yield f"The {seams.line}s where tiles meet differ from the rest. Restore again with a larger --overlap."
        elif elsewhere > 2 * _SEAM_STEP:
            yield f"The result has a step at {seams.line} {seams.new_steps.argmax()} that the input does not have."


def _listing(evidence: Evidence, chosen: Mask) -> str:
    """Such as "14 bands (1340 to 1410 nm, 1820 nm)"."""
    spectrum = evidence.spectrum
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    ends = [dict.fromkeys(f"{spectrum.positions[band]:.0f}" for band in (start, stop - 1)) for start, stop in edges]
    runs = ", ".join(" to ".join(pair) for pair in ends[:_LISTED])
    runs = f"{runs} nm" if spectrum.known else f"no. {runs}"
    count = int(chosen.sum())
    return f"{count} band{'s' * (count != 1)} ({runs}{', and more' * (len(ends) > _LISTED)})"
