"""The scene as pictures: before and after under a divider, and what was removed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Self

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._report.bands import View
from hsiscale._report.charts import colour_bar
from hsiscale._report.colours import ColourMap, Pixels, Stretch, data_url
from hsiscale._report.evidence import Evidence, Part
from hsiscale._report.markup import Markup, figure, join, tag
from hsiscale._report.sample import band_means

_ASPECT = 1.7  # of the room that a picture has
_TALLEST = 640  # CSS pixels


@dataclass(frozen=True)
class Fold:
    """A long, thin picture cut into strips that lie side by side, or a wide one into strips one under the other."""

    shape: tuple[int, int]
    axis: int  # the one that is cut
    length: int  # of a strip
    gutter: int

    @classmethod
    def fitting(cls, shape: tuple[int, int]) -> Self:
        rows, columns = shape
        axis = int(columns > _ASPECT * rows)
        excess = columns / rows / _ASPECT if axis else _ASPECT * rows / columns
        strips = round(math.sqrt(excess)) if excess > 3.5 and shape[axis] > 200 else 1
        length = math.ceil(shape[axis] / strips)
        return cls(shape, axis, length, math.ceil(length / (30 if axis else 60)))

    @property
    def starts(self) -> range:
        return range(0, self.shape[self.axis], self.length)

    @property
    def size(self) -> tuple[int, int]:
        breadth = len(self.starts) * (self.shape[1 - self.axis] + self.gutter) - self.gutter
        return (breadth, self.length) if self.axis else (self.length, breadth)

    def place(self, row: float, column: float) -> tuple[float, float]:
        strip, along = divmod((row, column)[self.axis], self.length)
        across = strip * (self.shape[1 - self.axis] + self.gutter) + (row, column)[1 - self.axis]
        return (across, along) if self.axis else (along, across)

    def apply(self, pixels: Pixels) -> Pixels:
        page = np.full((*self.size, 4), 255, np.uint8)
        for start in self.starts:
            strip = pixels[:, start : start + self.length] if self.axis else pixels[start : start + self.length]
            top, left = map(int, self.place(*((0, start) if self.axis else (start, 0))))
            page[top : top + strip.shape[0], left : left + strip.shape[1]] = strip
        return page


def view_buttons(evidence: Evidence) -> Markup:
    buttons = (
        tag("button", view.title, data_view=number, aria_pressed=str(number == 0).lower())
        for number, view in enumerate(evidence.views)
    )
    return tag("div", *buttons, class_="views")


def before_and_after(evidence: Evidence) -> Iterator[Markup]:
    yield tag("p", "Drag the divider. Both sides have the same contrast, and a chequer marks missing data.")
    overview = evidence.overview
    thinned = f"One pixel in {overview.stride} along each axis." if overview.stride > 1 else "Every pixel."
    for number, view in enumerate(evidence.views):
        channels = evidence.channels(view)
        stretch = Stretch.of(overview.after[channels])
        whole = _whole_scene(evidence, [stretch.paint(cube[channels]) for cube in (overview.before, overview.after)])
        crops = [_picture([stretch.paint(cube[channels]) for cube in (c.before, c.after)]) for c in evidence.crops]
        caption = f"{thinned} {_extent(evidence)}"
        if len(channels) == 1:
            caption += f" Black is {stretch.low[0]:.3g} and white {stretch.high[0]:.3g} {evidence.unit}."
        yield _view(number, _beside(evidence, view.title, whole, caption), _crop_row(evidence.crops, crops))


def what_was_removed(evidence: Evidence) -> Iterator[Markup]:
    yield tag(
        "p",
        "The input minus the result. It should look like static, with straight lines where stripes were. "
        "The static may be fainter over dark ground. Fields, roads or other shapes in solid red or blue "
        "were taken out of your data.",
    )
    for number, view in enumerate(evidence.views):
        yield _view(number, *_removed_in(evidence, view))
    overview, recorded = evidence.overview, evidence.records.per_pixel is not None
    bands = "every restored band, without the replaced samples" if recorded else f"{len(evidence.scanned)} bands"
    explained = f"Root mean square over {bands}. Noise alone gives about 1, or less. "
    explained += "Bright ground is noisier, so outlines are normal here; single bright spots deserve a look."
    maps = [
        _beside(evidence, "Change of each pixel", _amount(evidence, overview.change, "noise deviations"), explained)
    ]
    if (overview.replaced > 0).any():
        explained = "Impulses, dead elements and missing samples, which were filled in from the rest."
        maps.append(_beside(evidence, "Replaced samples", _amount(evidence, overview.replaced, "per pixel"), explained))
    yield tag("div", *maps, class_="row")


def _removed_in(evidence: Evidence, view: View) -> Iterator[Markup]:
    overview, channels = evidence.overview, evidence.channels(view)
    removed = _mean(overview.removed[channels])
    colours = ColourMap.signed(removed)
    whole = join([_whole_scene(evidence, [colours.paint(removed)]), colour_bar(colours, evidence.unit)])
    averaged = [f"{overview.stride} x {overview.stride} pixels"] * (overview.stride > 1)
    averaged += ["the three bands"] * (len(channels) > 1)
    yield _beside(
        evidence, f"Removed at {view.names}", whole, f"The mean over {' and '.join(averaged)}." if averaged else None
    )
    if crops := [_mean((crop.before - crop.after)[channels]) for crop in evidence.crops]:
        colours = ColourMap.signed(np.stack(crops))
        pictures = [_picture([colours.paint(crop)]) for crop in crops]
        yield _crop_row(evidence.crops, pictures, colour_bar(colours, evidence.unit))


def _mean(channels: Floats) -> Floats:
    return band_means(channels.reshape(len(channels), -1).T).reshape(channels.shape[1:])


def _amount(evidence: Evidence, values: Floats, unit: str) -> Markup:
    colours = ColourMap.positive(values)
    return join([_whole_scene(evidence, [colours.paint(values)]), colour_bar(colours, unit)])


def _view(number: int, *content: Markup) -> Markup:
    return tag("div", *content, class_="row", data_view=number, hidden="" if number else None)


def _beside(evidence: Evidence, title: str, content: Markup, caption: str | None) -> Markup:
    """A figure of the whole scene, only as wide as its picture, so that a narrow one leaves room beside it."""
    width = _css_width(*Fold.fitting(evidence.overview.change.shape).size)
    return tag("div", figure(title, content, caption), style=f"flex:0 1 {max(width, 320)}px")


def _css_width(height: int, width: int) -> int:
    return math.ceil(_TALLEST * width / height)


def _extent(evidence: Evidence) -> str:
    _, rows, columns = evidence.after.shape
    return f"Rows 0 to {rows - 1} run down and columns 0 to {columns - 1} across."


def _crop_row(crops: Sequence[Part], pictures: Sequence[Markup], bar: Markup | None = None) -> Markup:
    figures = []
    for letter, crop, picture in zip(ascii_uppercase, crops, pictures, strict=False):
        rows, columns = (f"{part.start} to {part.stop - 1}" for part in crop.window)
        figures.append(figure(f"{letter}. {crop.title}", picture, f"Rows {rows}, columns {columns}."))
    return tag("div", *figures, bar, class_="crops")


def _whole_scene(evidence: Evidence, layers: list[Pixels]) -> Markup:
    fold, stride = Fold.fitting(layers[0].shape[:2]), evidence.overview.stride
    height, width = fold.size

    def at(row: float, column: float) -> str:
        top, left = fold.place(row, column)
        return f"top:{top / height:.3%};left:{left / width:.3%}"

    marks, divider = [], 50.0
    if folded := len(fold.starts) > 1:
        for start in fold.starts[:: math.ceil(len(fold.starts) / 12)]:
            text, corner = (
                (f"column {start * stride}", (0, start)) if fold.axis else (f"row {start * stride}", (start, 0))
            )
            marks.append(tag("span", f"from {text}", class_="strip", style=at(*corner)))
        if fold.axis == 0:  # in the middle of a strip, not between two
            divider = round(100 * ((len(fold.starts) - 1) // 2 + 0.5) / len(fold.starts), 1)
    for letter, crop in zip(ascii_uppercase, evidence.crops, strict=False):
        corner = (crop.window[0].start / stride, crop.window[1].start / stride)
        sides = [(part.stop - part.start) / stride for part in crop.window]
        sides[fold.axis] = min(sides[fold.axis], fold.length - corner[fold.axis] % fold.length)
        size = f"height:{sides[0] / height:.3%};width:{sides[1] / width:.3%}"
        marks.append(tag("span", letter, class_="crop", style=f"{at(*corner)};{size}"))
    return _picture([fold.apply(layer) for layer in layers], marks, folded, divider)


def _picture(layers: list[Pixels], marks: Sequence[Markup] = (), folded: bool = False, divider: float = 50) -> Markup:
    """One layer, or two under a divider."""
    height, width = layers[0].shape[:2]
    classes = ["picture"] + ["folded"] * folded + ["enlarged"] * (max(height, width / _ASPECT) < _TALLEST / 1.5)
    content = [tag("img", src=data_url(layers[-1]), alt="after" if len(layers) > 1 else "map"), *marks]
    if len(layers) > 1:
        classes.append("swipe")
        content.insert(1, tag("img", src=data_url(layers[0]), alt="before", class_="earlier"))
        content += [
            tag("span", "before", class_="side", style="left:6px"),
            tag("span", "after", class_="side", style="right:6px"),
            tag("input", type="range", step="any", value=divider, aria_label="divider between before and after"),
            tag("span", class_="divider"),
        ]
    style = f"aspect-ratio:{width}/{height};max-width:{_css_width(height, width)}px"
    return tag("div", *content, class_=" ".join(classes), style=style)
