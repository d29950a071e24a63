"""The stripes of a sample along its columns and along its rows, fitted together."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from hsiscale._numerics.subspace import Projection, Subspace, project
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey import stripes
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import FEW_BANDS
from hsiscale._survey.stripes import Stripes

_FLICKER = 0.05  # of an element's samples; replacing fewer adds less variance than the smoothing takes


@dataclass(frozen=True)
class Search:
    """Which stripes are corrected. None stands for "where there is evidence"."""

    columns: bool | None = None
    rows: bool | None = None
    heading: float | None = None  # of streaks, if the user knows it
    roads: bool = True  # whether lines are searched for ground that the subspace lacks

    @property
    def automatic(self) -> bool:
        return self.columns is None


@dataclass(frozen=True, eq=False)
class Tables:
    sample: Sample
    columns: Stripes
    rows: Stripes  # of each swath in turn

    @classmethod
    def none(cls, sample: Sample) -> Self:
        bands, height, _ = sample.image.shape
        return cls(sample, Stripes.none(sample.dead), Stripes.none(np.zeros((bands, sample.swaths * height), bool)))

    @property
    def banded(self) -> bool:
        """Whether anything is wrong with the rows."""
        return self.rows.found or bool(self.rows.dead.any())

    def project(self, model: Subspace) -> Projection:
        image, columns = self.sample.image, self.columns
        if self.banded:
            jumps = self.sample.along_rows(np.where(self.rows.dead, np.nan, self.rows.offset).astype(np.float32))
            image = (image.reshape(*jumps.shape[:3], -1) - jumps).reshape(image.shape)
        gain, offset = columns.gain * columns.slit, np.where(columns.dead, np.nan, columns.offset)
        return project(image, model, gain[:, None], offset[:, None])

    def refined(self, model: Subspace, search: Search, elements: bool = True) -> Self:
        """One round. `elements` says whether the columns are the detector's."""
        sample, projection = self.sample, self.project(model)
        columns = stripes.refined(
            self.columns, projection, model, sample.column_counts, elements, search.columns, search.roads
        )
        if search.rows is False:
            return replace(self, columns=columns)
        parts = [getattr(projection, part.name) for part in fields(projection)]
        del projection  # so that each part is freed as soon as it is turned
        turned = Projection(*(sample.rows_as_columns(parts.pop(0)) for _ in range(len(parts))))
        rows = stripes.refined(self.rows, turned, model, sample.row_counts, False, search.rows, search.roads)
        return replace(self, columns=columns, rows=rows)

    def steadied(self, model: Subspace) -> Stripes:
        """The columns, with those masked whose error few bands could not measure, and the fit replaces now and then."""
        if len(model.noise) >= FEW_BANDS:
            return self.columns
        outlier = self.project(model).outlier
        replaced, count = ((outlier > 0) & (outlier < MISSING)).sum(1), self.sample.column_counts
        expected = model.outlier_rate[:, None] * count
        flickering = replaced > 2 * expected + np.maximum(_FLICKER * count, SHORTEST_LINE)
        return replace(self.columns, dead=self.columns.dead | flickering)

    def unmasked(self) -> Self:
        """With every line that the fits have masked open to judgement again."""
        fresh = self.none(self.sample)
        columns = replace(self.columns, dead=fresh.columns.dead, discount=fresh.columns.discount)
        return replace(self, columns=columns, rows=replace(self.rows, dead=fresh.rows.dead))
