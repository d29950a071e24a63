"""The stripes of a sample along its columns and along its rows, fitted together."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.parallel import Steps
from hsiscale._numerics.subspace import Projection, Subspace, project
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey import stripes
from hsiscale._survey.blame import unfounded, worth_of_filling
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.few_bands import SOME_BANDS
from hsiscale._survey.sample import Sample
from hsiscale._survey.stripes import Levels, LineView, Stripes

_FLICKER = 0.05  # of an element's samples; replacing fewer adds less variance than the smoothing takes
_PLAIN = 2.0  # standard errors, which chance gives the wrong one of two elements once in forty times at most


@dataclass(frozen=True)
class Search:
    """Which stripes are corrected. None stands for "where there is evidence"."""

    columns: bool | None = None
    rows: bool | None = None
    heading: float | None = None  # of streaks, if the user knows it
    roads: bool = True  # whether lines are searched for ground that the subspace lacks
    in_part: bool = False  # whether the tables will serve ground that the sample lacks

    def wants(self, turned: bool) -> bool | None:
        return self.rows if turned else self.columns

    @property
    def automatic(self) -> bool:
        return self.columns is None


@dataclass(frozen=True, eq=False)
class Tables:
    columns: Stripes
    rows: Stripes  # of each swath in turn

    @classmethod
    def none(cls, sample: Sample) -> Self:
        bands, height, _ = sample.image.shape
        return cls(Stripes.none(sample.dead), Stripes.none(np.zeros((bands, sample.swaths * height), bool)))

    @property
    def banded(self) -> bool:
        """Whether anything is wrong with the rows."""
        return self.rows.found or bool(self.rows.dead.any())

    def project(self, sample: Sample, model: Subspace) -> Projection:
        """Of the sample or of one of its swaths."""
        image, rows, columns = sample.image, np.s_[:, sample.rows], np.s_[..., sample.columns]
        if self.banded:
            jumps = np.where(self.rows.dead[rows], np.nan, self.rows.offset[rows]).astype(np.float32)
            jumps = jumps.reshape(len(image), sample.swaths, -1).swapaxes(1, 2)[..., None]
            image = (image.reshape(*jumps.shape[:3], -1) - jumps).reshape(image.shape)
        gain = self.columns.gain[columns] * self.columns.slit[columns]
        offset = np.where(self.columns.dead[columns], np.nan, self.columns.offset[columns])
        return project(image, model, gain[:, None], offset[:, None], destriped=False)

    def checked(self, sample: Sample, model: Subspace) -> Stripes:
        """The columns, without what the ground contradicts where the bands are too few for the fit to be sure."""
        columns = self.columns
        if len(model.noise) < SOME_BANDS:
            columns = columns.faded(unfounded(sample.image, columns))
        return replace(self, columns=columns)._steadied(sample, model) if len(model.noise) < FEW_BANDS else columns

    def _steadied(self, sample: Sample, model: Subspace) -> Stripes:
        """Only those elements stay masked whose fill is plainly better.

        One whose error was not measured, so that the fit replaces it now and then, is masked unless its fill is
        plainly worse.
        """
        columns = self.columns
        sound = self._worth_of_filling((columns.dead | (columns.discount > 0)) & ~sample.dead, sample, model) < _PLAIN
        columns = replace(columns, dead=columns.dead & ~sound, discount=columns.discount * ~sound)
        tables = replace(self, columns=columns)
        outlier = tables.project(sample, model).outlier
        replaced, count = ((outlier > 0) & (outlier < MISSING)).sum(1), sample.column_counts
        expected = model.outlier_rate[:, None] * count
        flickering = replaced > 2 * expected + np.maximum(_FLICKER * count, SHORTEST_LINE)
        flickering &= tables._worth_of_filling(flickering, sample, model) > -_PLAIN
        return replace(columns, dead=columns.dead | flickering)

    def _worth_of_filling(self, elements: Mask, sample: Sample, model: Subspace) -> Floats:
        if not elements.any():
            return np.full(elements.shape, np.inf)
        given, masked = (
            replace(self, columns=replace(self.columns, dead=dead)).project(sample, model)
            for dead in (self.columns.dead & ~elements, self.columns.dead | elements)
        )
        return worth_of_filling(elements, given, masked)

    def unmasked(self, sample: Sample) -> Self:
        """With every line that the fits have masked open to judgement again."""
        fresh = self.none(sample)
        columns = replace(self.columns, dead=fresh.columns.dead, discount=fresh.columns.discount)
        return replace(self, columns=columns, rows=replace(self.rows, dead=fresh.rows.dead))


def refined(
    steps: Steps, swaths: list[Sample], tables: Tables, model: Subspace, search: Search, elements: bool = True
) -> Tables:
    """The plan of one round. `elements` says whether the columns are the detector's.

    Each swath is looked at by itself, but the lines of all are judged together.
    """
    projections = [(steps.run(Tables.project, tables, swath, model), swath) for swath in swaths]

    def of_lines(earlier: Stripes, turned: bool) -> Stripes:
        views = [steps.run(_view, *part, model, search, turned) for part in projections]
        levels = steps.run(_levels, earlier, views, model, search, elements and not turned, turned)
        sought = steps.run(_sought, levels)
        beyond = [steps.run(_pattern_images, sought, *part, turned) for part in projections]
        return steps.run(_stripes, levels, beyond, model, search, elements and not turned, turned)

    return steps.run(Tables, of_lines(tables.columns, False), of_lines(tables.rows, True))


def _view(projection: Projection, swath: Sample, model: Subspace, search: Search, turned: bool) -> LineView | None:
    if turned and search.rows is False:
        return None
    return LineView.of(projection, model, swath, turned)


def _levels(
    earlier: Stripes, views: list[LineView | None], model: Subspace, search: Search, elements: bool, turned: bool
) -> Levels | Stripes:
    if not (seen := [view for view in views if view]):
        return earlier
    return stripes.levels_of(earlier, LineView.side_by_side(seen), model, elements, search.wants(turned), search.roads)


def _sought(levels: Levels | Stripes) -> tuple[Floats, Floats] | None:
    """The little that goes back to the swaths."""
    return (levels.patterns, levels.view.fits.level) if isinstance(levels, Levels) else None


def _pattern_images(
    sought: tuple[Floats, Floats] | None, projection: Projection, swath: Sample, turned: bool
) -> Floats:
    if sought is None:
        return np.zeros(0)
    patterns, levels = sought
    return stripes.pattern_images(patterns, projection, levels[:, swath.rows if turned else swath.columns], turned)


def _stripes(
    levels: Levels | Stripes, beyond: list[Floats], model: Subspace, search: Search, elements: bool, turned: bool
) -> Stripes:
    if isinstance(levels, Stripes):
        return levels
    return stripes.refined(levels, np.concatenate(beyond, 2), model, elements, search.wants(turned), search.in_part)
