from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from html import escape
from typing import Any, Literal, Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.autoregression import as_matrix
from hsiscale._numerics.extremes import Bounds
from hsiscale._numerics.gaps import LARGEST
from hsiscale._numerics.interference import Interference
from hsiscale._numerics.streaks import Streaks
from hsiscale._numerics.subspace import Subspace
from hsiscale._survey.noise import between_neighbours, shared_by_neighbours
from hsiscale._survey.robust import full_span

Direction = Literal["columns", "rows", "none"]
StripeChoice = Literal["auto", "columns", "rows", "none"]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A window of one band, by which a scene is known again."""

    band: int
    row: int
    column: int
    values: Floats

    @property
    def place(self) -> tuple[int, slice, slice]:
        rows, columns = self.values.shape
        return self.band, slice(self.row, self.row + rows), slice(self.column, self.column + columns)

    def matches(self, values: Floats) -> bool:
        """Most samples are enough, so that a scene in which a user has changed a patch is still the same."""
        return bool(np.isclose(values, self.values, 1e-5, 0, equal_nan=True).mean() > 0.6)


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
    impulse_values: Floats  # (active, 2): values at which impulses pile up, or NaN
    eigenvalues: Floats  # of the signal's covariance after dividing each band by its noise; descending, one per rank
    basis: Floats  # (active, rank): their eigenvectors
    roughness: Floats  # typical step between neighbouring pixels of each whitened component's image, without noise
    stripes: Direction
    stripe_level: Floats  # RMS error that the stripes cause, in the cube's units
    gain: Floats  # (active, elements): observed = gain * true + offset. Elements are columns unless stripes are rows.
    offset: Floats
    dead: Mask
    notes: tuple[str, ...] = ()
    texture: dict[str, Floats] = field(default_factory=dict)
    # Format version 1 has none of the following. None says that there was no evidence of the thing.
    impulse_widths: Floats | None = None  # (active, 2): how far to either side of its value a pile reaches
    noise_taps: Floats | None = None  # whiten the noise that bands share; see `_numerics/autoregression.py`
    autocorrelation: Floats | None = None  # of the noise between pixels, by lag down and across, with 0 in the middle
    resampled: bool = False  # whether neighbouring pixels share their noise, or stripes are oblique
    unevenness: float = 0.0  # of the noise from pixel to pixel; see `Subspace`
    component_noise: Floats | None = None  # (rank,): a factor on the variance of shared noise in each component
    slit: Floats | None = None  # (elements,): the part of the gain that is dust on the slit
    discount: Floats | None = None  # (active, elements): from 0 to 1, how far a noisy element is masked in part
    interference: Interference | None = None
    saturation: Floats | None = None  # a sample at or above it is clipped; infinite for a band without a ceiling
    bulk: Floats | None = None  # (2, active): the ends of all but a few percent of the whole scene's values
    # These hold for the surveyed scene alone, which `fingerprint` identifies.
    line_offset: Floats | None = None  # (active, lines across the elements). NaN where a band lost a line.
    streaks: Streaks | None = None
    fingerprint: Fingerprint | None = None

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def subspace(self) -> Subspace:
        scattered = np.maximum(self.outlier_rate - self.impulse_rate, 0)
        spectral = self.mean, self.noise, self.photon, self.basis, self.eigenvalues
        widths = 0 if self.impulse_widths is None else self.impulse_widths
        ranges = np.stack([self.impulse_values - widths, self.impulse_values + widths], 2)
        in_part = 0.0 if self.autocorrelation is None else shared_by_neighbours(self.autocorrelation)
        shared = self.noise_taps, self.unevenness, self.component_noise, 1.0 if self.resampled else in_part
        span = self.high - self.low if self.bulk is None else full_span(self.bulk)
        return Subspace(*spectral, span, scattered, ranges, *shared, surveyed=True)

    @property
    def heading(self) -> float | None:
        """Of stripes that are oblique, wander or drift, in degrees clockwise from the image's up."""
        return None if self.streaks is None else self.streaks.heading

    @property
    def bounds(self) -> Bounds:
        bounds = Bounds.around(np.array([self.low, self.high]) if self.bulk is None else self.bulk, self.saturation)
        scattered = (self.impulse_values <= bounds.fill[:, None]).any(1)  # such impulses make small patches by chance
        return replace(bounds, fill=np.where(scattered, -LARGEST, bounds.fill))

    @property
    def element_axis(self) -> int:
        """The axis of a (band, y, x) cube that counts detector elements."""
        return 1 if self.stripes == "rows" else 2

    def without_tables(self, dead: Mask) -> Self:
        """For a detector whose only flaws are these dead elements, (active, column)."""
        gain, offset = np.ones(dead.shape, np.float32), np.zeros(dead.shape, np.float32)
        plain = replace(self, stripes="none", gain=gain, offset=offset, dead=dead)
        return replace(plain, slit=None, discount=None, line_offset=None)

    def without_stripes(self) -> Self:
        """Dead and noisy elements stay, if they are columns."""
        if self.element_axis == 1:
            return self.without_tables(np.zeros((len(self.dead), self.shape[2]), bool))
        return replace(self.without_tables(self.dead), discount=self.discount)

    def with_ceilings(self, ceilings: Floats) -> Self:
        return replace(self, saturation=ceilings if np.isfinite(ceilings).any() else None)

    def for_another_scene(self) -> Self:
        """Without what belongs to the flight and not to the sensor. Streaks along the elements are their drift."""
        along_elements = self.stripes != "none" and self.heading == 90 * (self.stripes == "rows")
        return replace(self, line_offset=None, streaks=self.streaks if along_elements else None)

    def arrays(self) -> dict[str, np.ndarray]:
        """Every number but the shape, by name. Those of a part are named PART.NAME, and what is absent is left out."""
        return dict(_numbers(self, ""))

    def summary(self) -> dict[str, str]:
        bands, rows, columns = self.shape
        lines = {"scene": f"{rows} rows, {columns} columns, {bands} bands ({self.active.sum()} restored)"}
        if self.active.any():
            lines["rank"] = str(self.rank)
            lines["noise"] = (
                f"median {np.median(self.noise):.3g}, from {self.noise.min():.3g} to {self.noise.max():.3g}"
            )
            lines["median SNR"] = f"{np.median(np.abs(self.mean) / self.noise):.0f}"
            lines |= self._findings()
        if self.notes:
            lines["notes"] = " ".join(self.notes)
        return lines

    def _findings(self) -> dict[str, str]:
        found = {"shared noise": "; ".join(self._shared_noise()) or "none"}
        found["impulses"] = f"{self.outlier_rate.mean():.2%} of the samples"
        found["stripes"] = "; ".join(self._stripes()) or "none"
        if self.interference:
            periods = 2 * np.pi / np.linalg.norm(self.interference.frequency, axis=1)
            found["interference"] = f"with a period of {', '.join(f'{period:.1f}' for period in periods)} pixels"
        if self.saturation is not None:
            ceilings = self.saturation[np.isfinite(self.saturation)]
            values = " to ".join(dict.fromkeys(f"{value:.6g}" for value in (ceilings.min(), ceilings.max())))
            found["saturation"] = f"at {values}, in {len(ceilings)} of the bands"
        return found | {"dead elements": str(self.dead.sum())}

    def _shared_noise(self) -> Iterator[str]:
        if self.noise_taps is not None:
            colouring = np.linalg.inv(as_matrix(self.noise_taps))
            yield f"neighbouring bands correlate at {np.median((colouring[1:] * colouring[:-1]).sum(1)):.2f}"
        if self.resampled and self.autocorrelation is not None:
            yield f"neighbouring pixels correlate at {between_neighbours(self.autocorrelation):z.2f}"

    def _stripes(self) -> Iterator[str]:
        if self.stripes != "none":
            yield f"along {self.stripes}"
        if self.slit is not None:
            yield f"dust on the slit dims {np.count_nonzero(self.slit < 1)} of them"
        if self.line_offset is not None:
            yield f"jumps between {'columns' if self.stripes == 'rows' else 'rows'}"
        if self.streaks:
            course = "wandering about" if self.streaks.wander else "at"
            yield f"streaks {course} a heading of {self.streaks.heading:z.1f} degrees"

    def __repr__(self) -> str:
        return "\n".join(["<hsiscale.Statistics>", *(f"{name:15}{text}" for name, text in self.summary().items())])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = (
            f"<tr><th {cell}>{name}</th><td {cell}>{escape(text)}</td></tr>" for name, text in self.summary().items()
        )
        return f"<table><caption>hsiscale.Statistics</caption>{''.join(rows)}</table>"


def _numbers(part: Any, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    values = part if isinstance(part, dict) else {field.name: getattr(part, field.name) for field in fields(part)}
    for name, value in values.items():
        if isinstance(value, dict) or is_dataclass(value):
            yield from _numbers(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) or (isinstance(value, int | float) and (prefix or value)):
            yield prefix + name, np.asarray(value)


_JUMP = 2.5  # times the usual spacing, so that one missing band is no break and two are


def spectral_breaks(wavelength: Floats | None, active: Mask) -> Mask:
    """True between neighbouring active bands that lie across a jump in wavelength or in overlapping detectors."""
    centres = np.arange(len(active), dtype=float) if wavelength is None else wavelength
    steps = np.diff(centres[active])
    if not len(steps):
        return np.zeros(0, bool)
    spacing = np.abs(np.diff(centres))
    # Sensors change their spacing along the spectrum, so a step is judged by the wider of its two sides.
    padded = np.pad(spacing, 5, "reflect")
    sides = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    usual = np.maximum(sides[:-6], sides[6:])[np.flatnonzero(active)[:-1]]
    return (np.abs(steps) > _JUMP * usual) | (steps * np.sign(np.median(steps)) < 0)
