"""The sections that are made of charts."""

import math
from collections.abc import Iterator

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._report.charts import Curve, colour_bar, line_chart, map_chart
from hsiscale._report.colours import ColourMap
from hsiscale._report.evidence import Evidence, Part
from hsiscale._report.markup import Markup, figure, join, table, tag
from hsiscale._report.sample import ratio
from hsiscale._report.seams import LINE_NAMES, Seams

_EIGENVALUES = 50
_MAP_CELLS = (200, 450)  # no more than a map has pixels on a screen, or single elements would vanish
_DEAD = (0, 0, 0, 255)
_LIVE = (244, 246, 248, 255)


def noise(evidence: Evidence) -> Iterator[Markup]:
    sample = evidence.sample
    yield tag(
        "p",
        "Before and after are measured alike, as the finest detail that a band does not share with its neighbours. "
        "Noise that is smooth across pixels or bands escapes this, so the curve for after flatters any smoothing.",
    )
    levels = {("before", "before"): sample.noise[0], ("after", "after"): sample.noise[1]}
    if "noise" in evidence.records.per_band:
        levels["as the run assumed", "reference"] = evidence.records.per_band["noise"]
    deviations = [Curve(*names, level) for names, level in levels.items()]
    deviations.append(Curve("removed", "removed", sample.removed_deviation))
    snr = [Curve(*names, ratio(np.abs(sample.means[1]), level)) for names, level in levels.items()]
    amount = [Curve("removed", "removed", sample.removed_deviation / evidence.noise)]
    structure = [Curve("removed", "removed", sample.structure)]
    yield _columns(
        figure("Noise", _by_band(evidence, deviations, f"Deviation ({evidence.unit})", log=True)),
        figure("Signal-to-noise ratio", _by_band(evidence, snr, "Mean signal / noise (ratio)", log=True)),
        figure(
            "Removed against the noise",
            _by_band(evidence, amount, "Removed / noise (ratio)", include=(0, 1.2)),
            "Near 1 where the noise went, above it where stripes or detail went too, below it where noise stayed.",
        ),
        figure(
            "Structure in what was removed",
            _by_band(evidence, structure, "Correlation (-1 to 1)", include=(0, 1)),
            "The correlation of diagonal neighbours: near 0 for noise and stripes, towards 1 for a picture.",
        ),
    )


def detector(evidence: Evidence) -> Iterator[Markup]:
    line = evidence.records.elements
    yield tag("p", f"The mean of each {line} over the whole scene. Stripes are teeth on an otherwise smooth profile.")
    means = evidence.overview.means[LINE_NAMES.index(line)]
    profiles = []
    for view in evidence.views:
        band = view.bands[len(view.bands) // 2]
        before, after = means[:, evidence.shown.index(band)]
        axis = (np.arange(float(len(after))), _line_label(line))
        chart = _with_difference(*axis, before, after, evidence.noise[band], f"Mean ({evidence.unit})", spiky=True)
        profiles.append(figure(f"Cross-track profile at {evidence.spectrum.name(band)}", chart))
    yield _columns(*profiles)
    yield _columns(*_element_maps(evidence))


def consistency(evidence: Evidence) -> Iterator[Markup]:
    sample, unit = evidence.sample, evidence.unit
    yield tag(
        "p",
        "Taking out noise keeps each band's mean, lowers its deviation only by the noise's share, "
        "and keeps the leading eigenvalues while the flat floor of the rest falls away.",
    )
    shift = [Curve("after less before", "after", 100 * evidence.mean_shift)]
    before, after = (values[:_EIGENVALUES] for values in sample.eigenvalues(evidence.usable, evidence.noise))
    ranks = np.arange(1.0, len(before) + 1)
    eigenvalues = line_chart(ranks, _pair(before, after), "Component (rank)", "Variance (noise = 1)", log=True)
    yield _columns(
        figure("Band means", _by_band(evidence, _pair(*sample.means), f"Mean ({unit})")),
        figure("Shift of the band means", _by_band(evidence, shift, "Shift (% of the deviation)", include=(-1, 1))),
        figure("Band deviations", _by_band(evidence, _pair(*sample.deviations), f"Deviation ({unit})", include=(0,))),
        figure("Leading eigenvalues", eigenvalues),
    )


def seams(evidence: Evidence) -> Iterator[Markup]:
    if any(seams.stretches for seams in evidence.seams):
        tiles = "Shading marks where tiles overlap. The curves should not notice it."
    elif "step" in evidence.records.provenance:
        tiles = "The scene was solved as one tile, so it has no seams."
    else:
        tiles = "The result does not record its tiles. A seam would be a step or a regular pattern in these curves."
    yield tag("p", f"{tiles} A new step is a jump between two lines, beyond their neighbours' and the input's own.")
    yield _columns(*map(_seam_figure, evidence.seams, evidence.overview.changes))


def spectra(evidence: Evidence) -> Iterator[Markup]:
    yield tag("p", "The result should run through the middle of the input, and keep its absorption features.")
    yield _columns(*(_spectrum(evidence, pixel) for pixel in evidence.typical_pixels + evidence.changed_pixels))


def _spectrum(evidence: Evidence, pixel: Part) -> Markup:
    before, after = (evidence.where_usable(spectrum.ravel()) for spectrum in (pixel.before, pixel.after))
    axis = (evidence.spectrum.positions, evidence.spectrum.label)
    chart = _with_difference(*axis, before, after, evidence.noise, f"Value ({evidence.unit})")
    return figure(f"{pixel.title}: row {pixel.window[0].start}, column {pixel.window[1].start}", chart)


def _seam_figure(seams: Seams, change: Floats) -> Markup:
    curves = [Curve("change", "removed", change)]
    lines = np.arange(float(len(change)))
    label = "Mean change (noise deviations)"
    chart = line_chart(lines, curves, _line_label(seams.line), label, include=(0,), shaded=seams.stretches)
    on_seams, elsewhere = seams.largest_step
    facts = [
        ("Largest new step", f"{elsewhere:.0%}, at {seams.line} {seams.new_steps.argmax()}" if elsewhere else "none")
    ]
    if seams.stretches:
        facts = [("Largest new step", f"{on_seams:.0%} on a seam, {elsewhere:.0%} elsewhere")]
    if math.isfinite(seams.removed):
        facts.append(("Change on the seams", f"{seams.removed:+.1%} against the lines beside them"))
    return figure(f"Change by {seams.line}", join([chart, table(facts)]))


def _element_maps(evidence: Evidence) -> Iterator[Markup]:
    records, noise = evidence.records.per_band, evidence.noise[:, None]
    dead = evidence.dead
    if "gain" in records and "offset" in records:
        correction = ((records["gain"] - 1) * evidence.sample.means[1][:, None] + records["offset"]) / noise
        origin = "The gain and offset that the run took out, at each band's mean signal."
    else:
        correction = evidence.sample.removed_by_column / noise
        origin = "Estimated as the mean that was removed from each sampled column."
    correction = np.where(evidence.usable[:, None] & ~dead, correction, np.nan)
    bands, elements = (np.arange(0, n, math.ceil(n / most)) for n, most in zip(dead.shape, _MAP_CELLS, strict=True))

    def in_cells(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        return combine.reduceat(combine.reduceat(values, bands), elements, axis=1)

    highest, lowest = in_cells(np.fmax, correction), in_cells(np.fmin, correction)
    largest = np.where(highest > -lowest, highest, lowest)
    colours = ColourMap.signed(largest)
    corrected = colours.paint(largest)
    marked = np.where(in_cells(np.logical_or, dead)[..., None], _DEAD, _LIVE).astype(np.uint8)
    labels = [f"{position:.0f}" for position in evidence.spectrum.positions[bands]]
    axes = (dead.shape[1], labels, f"Detector element ({evidence.records.elements})", evidence.spectrum.label)
    if np.nan_to_num(correction).any():
        yield figure(
            "Corrected elements", join([map_chart(corrected, *axes), colour_bar(colours, "noise deviations")]), origin
        )
    else:
        yield figure("Corrected elements", tag("p", "None: no gain or offset was taken out.", class_="quiet"))
    if dead.any():
        yield figure(
            "Dead elements", map_chart(marked, *axes), f"{dead.sum():,} of {dead.size:,}, in black, were filled in."
        )
    else:
        yield figure("Dead elements", tag("p", "None were found.", class_="quiet"))


def _by_band(
    evidence: Evidence, curves: list[Curve], label: str, log: bool = False, include: tuple[float, ...] = ()
) -> Markup:
    usable = [Curve(curve.label, curve.style, evidence.where_usable(curve.y)) for curve in curves]
    return line_chart(evidence.spectrum.positions, usable, evidence.spectrum.label, label, log=log, include=include)


def _with_difference(
    x: Floats, x_label: str, before: Floats, after: Floats, noise: Floats, y_label: str, spiky: bool = False
) -> Markup:
    """Two curves, and under them their difference. Where `spiky`, the spikes of dead elements may leave the chart."""
    curves = [Curve("before", "before", before, sets_range=not spiky), Curve("after", "after", after)]
    removed = [Curve("removed", "removed", (before - after) / noise, sets_range=not spiky)]
    strip = line_chart(x, removed, x_label, "Removed / noise", include=(0,), low=True)
    return join([line_chart(x, curves, "", y_label), strip])


def _pair(before: Floats, after: Floats) -> list[Curve]:
    return [Curve("before", "before", before), Curve("after", "after", after)]


def _line_label(line: str) -> str:
    return f"{line.capitalize()} (pixels)"


def _columns(*figures: Markup) -> Markup:
    return tag("div", *figures, class_="columns")
