"""The course of the survey: which windows are read, which way the stripes run, and what is said of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, Protocol

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.parallel import IN_ORDER, Ended, Steps
from hsiscale._survey import steps, usable
from hsiscale._survey.census import CELL, Census
from hsiscale._survey.robust import FAULTY_SHARE
from hsiscale._survey.sample import (
    ELEMENT_WINDOWS,
    LINE_WINDOWS,
    SAMPLE_PIXELS,
    Swath,
    SwathWindows,
    covering_swaths,
    spectral_swaths,
)
from hsiscale._survey.statistics import Direction, Fingerprint, Statistics, StripeChoice
from hsiscale._survey.stripes import Stripes
from hsiscale._survey.tables import Search

Window = tuple[slice, slice]
Call = tuple[Callable[[list[Floats]], Any], Sequence[Window]]

_CENSUS_BLOCK = (3 * CELL, 5 * CELL)  # about a tile, which is what the memory plan allows a task
_LOOSE_STRIPS = 16  # of the census, that wait to be joined; each has its own extremes of every column


class Scene(Protocol):
    """A cube whose windows can be handed to functions, which may run anywhere. Masked pixels are NaN."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def each(self, stage: str, calls: Sequence[Call], receive: Callable[[Any], None] | None = None) -> list[Any]:
        """The results go to `receive` in order, or are listed."""

    def alone(self, stage: str, call: Call, *, masked: bool = True) -> Any:
        """For a call that nothing runs beside, so that it may use more threads."""

    def planned(self, stage: str, plan: Callable[[Steps, list[Floats]], Any], windows: Sequence[Window]) -> Any:
        """The result of a plan whose steps may each run anywhere."""


def survey_scene(
    scene: Scene,
    good: Mask,
    wavelength: Floats | None,
    choice: StripeChoice,
    heading: float | None,
    saturation: Floats | None,
) -> Statistics:
    census = _census(scene, good)
    varying = good & census.varying_bands()
    search = census.search_for_ceilings()
    ceilings = scene.alone("", (lambda _: search(), [])) if saturation is None else saturation

    def first_view(ceilings: Floats) -> _View:
        rows, columns = (lines.dead(varying, ceilings, census.spectra) for lines in (census.rows, census.columns))
        dead_rows = rows.sum() > columns.sum()
        return _View(scene, census, varying, ceilings, turned=choice == "rows" or (choice == "auto" and dead_rows))

    active, bulk = varying, np.zeros((2, 0))
    if varying.any():
        known = varying, census.spectra, ceilings, varying & (saturation is None)
        active, bulk, ceilings = first_view(ceilings).on_sample(usable.first_look, *known)
    view = first_view(ceilings)

    def blank(view: _View) -> Statistics:
        stripes: Direction = "rows" if view.turned else "none"
        dead = view.constant[active]
        stats = steps.blank_statistics(scene.shape, active, wavelength, census.gaps[active], stripes, dead)
        return replace(stats, bulk=bulk).with_ceilings(ceilings[active])

    def sampled(view: _View) -> steps.Sampled | Mask:
        given = steps.mirrored(heading) if view.turned and heading is not None else heading
        wanted = Search(heading=given) if choice == "auto" else Search(choice != "none", False, given)
        try:
            return view.fitted(blank(view), wanted)
        except Ended as ended:
            return ended.args[0]

    while active.any():
        found = first = sampled(view)
        if isinstance(found, steps.Sampled) and found.elements_are_rows:
            view = view.turn()
            found = sampled(view)
        if isinstance(found, steps.Sampled) and choice == "auto" and view.turned_by_few_rows(found):
            found = found.with_spectra_of(sampled(view.turn()) if found is first else first)
        if isinstance(found, steps.Sampled):
            stats = _with_tables(view, found, found.columns.found or choice in ("columns", "rows"))
            return replace(stats, fingerprint=_fingerprint(scene, census, active))
        active[np.flatnonzero(active)], bulk = found, bulk[:, found]
    return blank(view)


def notes_on(stats: Statistics, stripes: StripeChoice, mapped: bool) -> Iterator[str]:
    if not stats.active.any():
        yield (
            f"No band has {usable.FEWEST_PIXELS} valid pixels that vary, which is too few to tell noise from signal; "
            "the values pass through unchanged. A band that is nearly all one value does not count; "
            "if that is a fill, give it as nodata."
        )
        return
    if stats.heading is not None and stats.heading % 90:
        yield (
            f"Oblique stripes run at a heading of {stats.heading:.1f} degrees, as in an orthorectified scene. "
            "They are removed, unless a published model is given normalize=false."
        )
    elif stats.stripes == "none" and stripes == "auto" and not stats.streaks:
        yield "No stripes were found, so none were corrected. If you see some, set stripes or heading."
    elif stats.stripes != "none" and mapped:
        yield (
            f"Stripes were corrected along the {stats.stripes} of a map-projected scene. "
            "If it was orthorectified, so that they are no longer detector elements, set stripes=none."
        )
    if stats.active.sum() < FEW_BANDS:
        yield (
            f"With fewer than {FEW_BANDS} bands, noise is told from the flattest ground alone, so less is removed. "
            "A band whose noise could be the ground's texture passes through almost unchanged, unless you set noise."
        )
    if stats.saturation is not None:
        yield f"Samples are clipped {stats.summary()['saturation']}. Those are left as they are."
    if stats.shape[1] * stats.shape[2] < 2 * stats.active.sum():
        yield "The scene has few pixels for its bands, so its statistics are rough. Survey a larger part if you can."


def _with_tables(view: "_View", found: steps.Sampled, striped: bool) -> Statistics:
    """The sample holds a few of the columns and rows. Those of a larger scene are fitted swath by swath."""
    stats, whole = found.stats, view.sampled_whole
    search = Search(striped, found.rows.found, in_part=True)
    elements = [found.columns] if whole else view.stripes(steps.element_stripes, ELEMENT_WINDOWS, stats, search)
    stats = steps.with_elements(stats, elements)
    # A map's columns are no elements, so a doubtful one is only rough. One bad column does not change that.
    if not (striped and found.columns.plain) and (stats.heading or 0) % 90:
        stats = replace(stats, discount=None)
    if found.banded:
        lines = [found.rows] if whole else view.turn().stripes(steps.line_stripes, LINE_WINDOWS, stats, search.rows)
        stats = steps.with_lines(stats, lines)
    return steps.turned(stats) if view.turned else replace(stats, stripes="columns" if striped else "none")


def _fingerprint(scene: Scene, census: Census, active: Mask) -> Fingerprint:
    """Of the middle band, in the first of the cells with the most data."""
    row, column = (CELL * int(cell) for cell in np.unravel_index(census.cells.argmax(), census.cells.shape))
    band = int(np.flatnonzero(active)[active.sum() // 2])
    window = slice(row, min(row + CELL, scene.shape[1])), slice(column, min(column + CELL, scene.shape[2]))
    return Fingerprint(band, row, column, band_in(scene, band, window))


def band_in(scene: Scene, band: int, window: Window) -> Floats:
    return scene.alone("", (lambda windows: windows[0][band].copy(), [window]), masked=False)


@dataclass(frozen=True, eq=False)
class _View:
    """The scene, turned so that the lines to be fitted are columns."""

    scene: Scene
    census: Census
    varying: Mask
    ceilings: Floats
    turned: bool

    def turn(self) -> "_View":
        return replace(self, turned=not self.turned)

    @property
    def sampled_whole(self) -> bool:
        return self.scene.shape[1] * self.scene.shape[2] <= SAMPLE_PIXELS

    def turned_by_few_rows(self, found: steps.Sampled) -> bool:
        """A turned view of a large scene has other windows, so one bad row would change all its statistics."""
        few = not found.columns.plain and self.constant.any(0).mean() <= FAULTY_SHARE
        return bool(self.turned and not self.sampled_whole and few)

    @cached_property
    def constant(self) -> Mask:
        lines = self.census.rows if self.turned else self.census.columns
        dead = np.zeros(lines.low.shape, bool)
        dead[self.varying] = lines.dead(self.varying, self.ceilings, self.census.spectra)
        return dead

    def on_sample(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return self.scene.alone("", self._call(self._swaths(spectral_swaths), self.constant, step, arguments))

    def fitted(self, blank: Statistics, search: Search) -> steps.Sampled:
        swaths = self._swaths(spectral_swaths)
        pairs = None if self.sampled_whole else np.stack([self.census.spectra, self.census.beside], 1)
        begin, windows = self._call(swaths, self.constant, steps.start, (blank, search, pairs))
        plan = partial(steps.sample_statistics, begin, len(swaths), blank)
        if len(swaths) == 1:  # a chain of steps, which only threads can share
            return self.scene.alone("fitting", (partial(plan, IN_ORDER), windows))
        return self.scene.planned("fitting", plan, windows)

    def stripes(self, step: Callable[..., Stripes], windows: int, *arguments: Any) -> list[Stripes]:
        swaths, constant = self._swaths(partial(covering_swaths, windows=windows)), self.constant
        calls = [self._call([swath], constant, _of_one_swath, (step, swath, *arguments)) for swath in swaths]
        return self.scene.each("finding stripes", calls)

    def _swaths(self, choose: Callable[..., list[Swath]]) -> list[Swath]:
        census = self.census.transposed() if self.turned else self.census
        return choose(census.cells, len(census.rows.live), len(census.columns.live))

    def _call(self, swaths: list[Swath], constant: Mask, step: Callable[..., Any], arguments: tuple[Any, ...]) -> Call:
        boxes = [(rows, swath.columns) for swath in swaths for rows in swath.rows]
        layout = [(len(swath.rows), constant[:, swath.columns]) for swath in swaths]
        windows = [(columns, rows) if self.turned else (rows, columns) for rows, columns in boxes]
        return partial(in_swaths, layout, self.turned, step, arguments), windows


def in_swaths(
    layout: list[tuple[int, Mask]], turned: bool, step: Callable[..., Any], arguments: Any, windows: list[Floats]
) -> Any:
    """`layout` has each swath's number of windows and its constant columns."""
    left = iter(windows)
    return step([SwathWindows(list(islice(left, count)), constant, turned) for count, constant in layout], *arguments)


def _of_one_swath(swaths: list[SwathWindows], step: Callable[..., Stripes], *arguments: Any) -> Stripes:
    return step(swaths[0], *arguments)


def _census(scene: Scene, good: Mask) -> Census:
    _, rows, columns = scene.shape
    strips, parts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip((rows, columns), _CENSUS_BLOCK, strict=True)
    )
    share = usable.SCATTERED_PIXELS / (rows * columns)
    blocks: list[Census] = []
    joined: list[Census] = []

    def join(block: Census) -> None:
        blocks.append(block)
        if len(blocks) == len(parts):
            joined.append(Census.side_by_side(*blocks))
            blocks.clear()
        if len(joined) == _LOOSE_STRIPS:
            joined[:] = [Census.stacked(*joined)]

    calls = [(partial(_count, good, share, (y.start, x.start)), [(y, x)]) for y in strips for x in parts]
    scene.each("survey", calls, join)
    return Census.stacked(*joined)


def _count(good: Mask, share: float, corner: tuple[int, int], windows: list[Floats]) -> Census:
    return Census.of(windows[0], good, share, corner)
