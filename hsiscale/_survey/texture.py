"""Scene-wide gradient measures, from which the published models take their size-dependent thresholds."""

from collections.abc import Sequence

from hsiscale._arrays import Floats, Mask


def measure_texture(noisy: Sequence[Floats], clean: Sequence[Floats], noise: Floats, breaks: Mask) -> dict[str, Floats]:
    """Windows are (band, y, x) with every band scaled by its robust range, and NaN where missing.

    `clean` holds the same windows without outliers and stripes, projected on the scene's spectral subspace.
    """
    return {}
