"""Line charts, maps with axes and colour bars, as inline SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._report.colours import ColourMap, Pixels, data_url
from hsiscale._report.markup import Markup, join, tag

_WIDTH, _LEFT, _RIGHT, _TOP = 540, 66, 522, 10
_BOTTOM, _LOW_BOTTOM = 216, 96
_TICK_SPACING = 28
_MOST_POINTS = 1200

_Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Curve:
    label: str
    style: str  # a class of the style sheet
    y: Floats
    sets_range: bool = True  # false for a curve whose spikes may leave the chart


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    start: float
    stop: float
    log: bool = False

    @classmethod
    def fitting(cls, values: Floats, start: float, stop: float, log: bool = False, margin: float = 0) -> Self:
        values = _transformed(values, log)
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        if log:
            low = min(max(low, high - 7), high - 0.6)
        pad = margin * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1
        return cls(low - pad, high + pad, start, stop, log)

    def place(self, values: Floats) -> Floats:
        share = (_transformed(values, self.log) - self.low) / (self.high - self.low)
        return self.start + share.clip(-1, 2) * (self.stop - self.start)

    def ticks(self, whole: bool = False) -> _Ticks:
        span = self.high - self.low
        if self.log:
            powers = 10.0 ** np.arange(math.floor(self.low), math.ceil(self.high) + 1)
            values = np.outer(powers, [1, 2, 5] if span < 2.5 else [1]).ravel()
            values = values[(np.log10(values) >= self.low) & (np.log10(values) <= self.high)]
        else:
            least = span / np.clip(abs(self.stop - self.start) / _TICK_SPACING, 4, 7)
            power = 10.0 ** math.floor(math.log10(least))
            step = max(next((power * n for n in (1, 2, 5) if power * n >= least), 10 * power), whole)
            values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [
            (round(float(at), 1), _number(float(value))) for at, value in zip(self.place(values), values, strict=True)
        ]


def line_chart(
    x: Floats,
    curves: Sequence[Curve],
    x_label: str,
    y_label: str,
    *,
    log: bool = False,
    include: Sequence[float] = (),
    shaded: Sequence[tuple[float, float]] = (),
    low: bool = False,
) -> Markup:
    """`include` are values that the y axis must reach, and `shaded` are stretches of x. A `low` chart is a strip."""
    bottom = _LOW_BOTTOM if low else _BOTTOM
    across = _Scale.fitting(x, _LEFT, _RIGHT)
    reach = np.concatenate([include, *(curve.y if curve.sets_range else _without_spikes(curve.y) for curve in curves)])
    up = _Scale.fitting(reach, bottom, _TOP, log, margin=0.06)
    edges = (across.place(np.array(stretch, float)).clip(_LEFT, _RIGHT) for stretch in shaded)
    shades = (tag("path", d=f"M{a:.1f} {_TOP}H{max(b, a + 1):.1f}V{bottom}H{a:.1f}z", class_="shade") for a, b in edges)
    grid = tag("path", d="".join(f"M{_LEFT} {at}H{_RIGHT}" for at, _ in up.ticks()), class_="grid")
    paths = (tag("path", d=_path(across.place(x), up.place(c.y)), class_=f"curve {c.style}") for c in curves)
    legend = tag("ul", *(tag("li", curve.label, class_=curve.style) for curve in curves), class_="legend")
    plot = join([*shades, grid, *paths])
    frame = _frame(plot, across.ticks(bool((x % 1 == 0).all())), up.ticks(), x_label, y_label, bottom)
    return join([legend if len(curves) > 1 else None, frame])


def map_chart(pixels: Pixels, columns: int, row_labels: Sequence[str], x_label: str, y_label: str) -> Markup:
    """A picture of `columns` units across, with one label for each of its rows, the first at the bottom."""
    size = {"width": _RIGHT - _LEFT, "height": _BOTTOM - _TOP}
    image = tag("image", href=data_url(pixels[::-1]), x=_LEFT, y=_TOP, preserveAspectRatio="none", **size)
    rows = _Scale(-0.5, len(row_labels) - 0.5, _BOTTOM, _TOP)
    marked = np.unique(np.linspace(0, len(row_labels) - 1, 6).round())
    y_ticks = [(round(float(at), 1), row_labels[int(row)]) for at, row in zip(rows.place(marked), marked, strict=True)]
    return _frame(
        image, _Scale(-0.5, columns - 0.5, _LEFT, _RIGHT).ticks(whole=True), y_ticks, x_label, y_label, _BOTTOM
    )


def colour_bar(colours: ColourMap, unit: str) -> Markup:
    ramp = tag("img", src=data_url(colours.ramp[None]), alt="colour scale")
    return tag("div", tag("span", f"{colours.low:.3g}"), ramp, tag("span", f"{colours.high:.3g} {unit}"), class_="bar")


def _frame(plot: Markup, x_ticks: _Ticks, y_ticks: _Ticks, x_label: str, y_label: str, bottom: int) -> Markup:
    box = {"x": _LEFT, "y": _TOP, "width": _RIGHT - _LEFT, "height": bottom - _TOP}
    marks = [f"M{at} {bottom}v4" for at, _ in x_ticks] + [f"M{_LEFT} {at}h-4" for at, _ in y_ticks]
    return tag(
        "svg",
        tag("svg", plot, viewBox=" ".join(map(str, box.values())), **box),  # an inner svg clips what it holds
        tag("path", d=f"M{_LEFT} {_TOP}V{bottom}H{_RIGHT}" + "".join(marks), class_="axis"),
        *(tag("text", text, x=at, y=bottom + 18) for at, text in x_ticks),
        *(tag("text", text, x=_LEFT - 7, y=round(at + 4, 1), class_="end") for at, text in y_ticks),
        tag("text", x_label, x=(_LEFT + _RIGHT) // 2, y=bottom + 37, class_="label"),
        tag("text", y_label, transform=f"translate(12 {(_TOP + bottom) // 2}) rotate(-90)", class_="label"),
        viewBox=f"0 0 {_WIDTH} {bottom + (44 if x_label else 22)}",
        class_="chart",
        role="img",
        aria_label=f"{y_label} against {x_label}",
    )


def _path(x: Floats, y: Floats) -> str:
    """The line breaks at missing values, and where x jumps far ahead or back, as it does between detectors."""
    if len(x) > _MOST_POINTS:
        x, y = _envelope(x, y)
        jumps = np.zeros(len(x) - 1, bool)
    else:
        steps = np.diff(x)
        usual = float(np.median(steps)) if steps.size else 0.0
        jumps = (steps * usual < 0) | (np.abs(steps) > 6 * abs(usual))
    valid = np.isfinite(x) & np.isfinite(y)
    joined = np.concatenate([[False], valid[:-1] & ~jumps])
    points = zip(x[valid], y[valid], joined[valid], strict=True)
    return "".join(f"L{a:.1f} {b:.1f}" if goes_on else f"M{a:.1f} {b:.1f}h0" for a, b, goes_on in points)


def _envelope(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Fewer points that keep every spike."""
    starts = np.linspace(0, len(x), _MOST_POINTS // 2, endpoint=False).astype(int)
    return x[starts].repeat(2), np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]).ravel()


def _number(value: float) -> str:
    if value == 0 or 1e-4 <= abs(value) < 1e5:
        return f"{value:g}"
    digits, exponent = f"{value:e}".split("e")
    return f"{float(digits):g}e{int(exponent)}"


def _without_spikes(values: Floats) -> Floats:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return finite
    low, high = np.percentile(finite, [3, 97])
    return finite[np.abs(finite - (low + high) / 2) <= 1.5 * (high - low)]


def _transformed(values: Floats, log: bool) -> Floats:
    values = np.asarray(values, float)
    return np.log10(np.where(values > 0, values, np.nan)) if log else values
