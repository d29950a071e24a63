"""Wavelengths that a file gives only inside the names of its bands."""

import re
from collections.abc import Sequence

import numpy as np

from hsiscale._arrays import Floats

_WITH_UNIT = re.compile(
    r"(?<![\d.])(\d+(?:\.\d+)?)[\s_]*(nm|nanomet\w+|[uµμ]m|micromet\w+|microns?)(?![a-z])", re.IGNORECASE
)
_BARE = re.compile(r"\s*(\d+\.\d+)()\s*")


def wavelengths_in_labels(labels: Sequence[str | None]) -> tuple[Floats, str] | None:
    """Values and their unit, if every label is like '376.44 Nanometers', 'band 1 (418 nm)' or '376.44'."""
    found = [_WITH_UNIT.search(label or "") or _BARE.fullmatch(label or "") for label in labels]
    matches = [match for match in found if match]
    if len(matches) < len(labels) or len({match[2].lower() for match in matches}) != 1:
        return None
    return np.array([float(match[1]) for match in matches]), matches[0][2]
