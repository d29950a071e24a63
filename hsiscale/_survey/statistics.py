from dataclasses import dataclass, field, replace
from html import escape
from typing import Literal, Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.subspace import Subspace

Direction = Literal["columns", "rows", "none"]
StripeChoice = Literal["auto", "columns", "rows", "none"]


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """What one pass learnt about a scene. `active` and `wavelength` cover every band, the rest the active ones."""

    shape: tuple[int, int, int]
    active: Mask
    wavelength: Floats | None
    breaks: Mask  # (active - 1,): true between neighbours that no model may smooth across
    gaps: Mask  # the bands that some pixel with a spectrum lacks
    low: Floats  # robust range of each band's signal
    high: Floats
    mean: Floats
    noise: Floats  # Gaussian deviation, in the cube's units
    photon: Floats  # the variance at a signal s is noise ** 2 + photon * (s - mean)
    outlier_rate: Floats  # impulses of both kinds
    impulse_rate: Floats  # the part of it that takes one of the `impulse_values`
    impulse_values: Floats  # (active, 2): exact values that only impulses take, or NaN
    eigenvalues: Floats  # of the signal's covariance after dividing each band by its noise; descending, one per rank
    basis: Floats  # (active, rank): their eigenvectors
    roughness: Floats  # RMS step between neighbouring pixels of each component's image, without noise
    stripes: Direction
    stripe_level: Floats  # RMS error that the stripes cause, in the cube's units
    gain: Floats  # (active, elements): observed = gain * true + offset. Elements are columns unless stripes are rows.
    offset: Floats
    dead: Mask
    notes: tuple[str, ...] = ()
    texture: dict[str, Floats] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def subspace(self) -> Subspace:
        scattered = np.maximum(self.outlier_rate - self.impulse_rate, 0)
        spectral = self.mean, self.noise, self.photon, self.basis, self.eigenvalues
        return Subspace(*spectral, self.high - self.low, scattered, self.impulse_values)

    @property
    def element_axis(self) -> int:
        """The axis of a (band, y, x) cube that counts detector elements."""
        return 1 if self.stripes == "rows" else 2

    def without_stripes(self, dead: Mask) -> Self:
        """For a detector whose only flaws are these dead elements, (active, column)."""
        gain, offset = np.ones(dead.shape, np.float32), np.zeros(dead.shape, np.float32)
        return replace(self, stripes="none", gain=gain, offset=offset, dead=dead)

    def summary(self) -> dict[str, str]:
        bands, rows, columns = self.shape
        lines = {"scene": f"{rows} rows, {columns} columns, {bands} bands ({self.active.sum()} restored)"}
        if self.active.any():
            lines["rank"] = str(self.rank)
            lines["noise"] = (
                f"median {np.median(self.noise):.3g}, from {self.noise.min():.3g} to {self.noise.max():.3g}"
            )
            lines["median SNR"] = f"{np.median(np.abs(self.mean) / self.noise):.0f}"
            lines["impulses"] = f"{self.outlier_rate.mean():.2%} of the samples"
            lines["stripes"] = "none" if self.stripes == "none" else f"along {self.stripes}"
            lines["dead elements"] = str(self.dead.sum())
        if self.notes:
            lines["notes"] = " ".join(self.notes)
        return lines

    def __repr__(self) -> str:
        return "\n".join(["<hsiscale.Statistics>", *(f"{name:15}{text}" for name, text in self.summary().items())])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = (
            f"<tr><th {cell}>{name}</th><td {cell}>{escape(text)}</td></tr>" for name, text in self.summary().items()
        )
        return f"<table><caption>hsiscale.Statistics</caption>{''.join(rows)}</table>"
