from dataclasses import dataclass, field

from hsiscale._arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Statistics:
    """What one pass learnt about a scene. `active` and `wavelength` cover every band, the rest the active ones."""

    shape: tuple[int, int, int]
    active: Mask
    wavelength: Floats | None
    breaks: Mask  # (active - 1,): true between neighbours that no model may smooth across
    low: Floats  # robust range of each band's signal
    high: Floats
    mean: Floats
    noise: Floats  # Gaussian deviation, in the cube's units
    outlier_rate: Floats
    stripe_level: Floats  # RMS error that the stripes cause, in the cube's units
    eigenvalues: Floats  # of the signal's covariance after dividing each band by its noise; descending, one per rank
    texture: dict[str, Floats] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)
