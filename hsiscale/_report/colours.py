"""From values to pictures. Gaps are transparent."""

import base64
import io
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from hsiscale._arrays import Floats, Mask

Pixels = NDArray[np.uint8]

_LOSSLESS_PIXELS = 100_000
_GAMMA = 0.8

# Oklab (Ottosson, 2020), in which equal distances look equal.
_LAB_TO_CONES = np.array([[1, 0.39633778, 0.21580376], [1, -0.10556135, -0.06385417], [1, -0.08948418, -1.29148555]])
_CONES_TO_RGB = np.array(
    [[4.07674166, -3.30771159, 0.23096993], [-1.268438, 2.6097574, -0.3413194], [-0.00419609, -0.70341861, 1.7076147]]
)


def _ramp(lightness: Floats, chroma: Floats | float, hue: Floats) -> Pixels:
    lab = np.stack([lightness, chroma * np.cos(np.radians(hue)), chroma * np.sin(np.radians(hue))])
    linear = (_CONES_TO_RGB @ (_LAB_TO_CONES @ lab) ** 3).clip(0, 1).T
    encoded = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    return np.rint(255 * encoded).astype(np.uint8)


_STEPS = np.linspace(0, 1, 255)
_SIGNED = 2 * _STEPS - 1
SEQUENTIAL = _ramp(0.24 + 0.7 * _STEPS, 0.1 + 0.035 * _STEPS, 300 - 195 * _STEPS)
DIVERGING = _ramp(0.98 - 0.56 * np.abs(_SIGNED), 0.125 * np.abs(_SIGNED), np.where(_SIGNED < 0, 255.0, 35.0))


@dataclass(frozen=True)
class ColourMap:
    ramp: Pixels
    low: float
    high: float

    @classmethod
    def signed(cls, values: Floats) -> Self:
        limit = percentile(np.abs(values), 98) or percentile(np.abs(values), 100) or 1.0
        return cls(DIVERGING, -limit, limit)

    @classmethod
    def positive(cls, values: Floats) -> Self:
        return cls(SEQUENTIAL, 0, percentile(values, 99.8) or percentile(values, 100) or 1.0)

    def paint(self, values: Floats) -> Pixels:
        place = np.nan_to_num((values - self.low) / (self.high - self.low)).clip(0, 1)
        return _with_gaps(self.ramp[np.rint(place * (len(self.ramp) - 1)).astype(np.uint8)], np.isfinite(values))


@dataclass(frozen=True)
class Stretch:
    """The contrast for one band in grey, or for three as red, green and blue."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, channels: Floats) -> Self:
        low, high = (np.array([percentile(channel, share) for channel in channels]) for share in (0.5, 99.5))
        if len(channels) == 3:  # a margin below the darkest value keeps shadows from taking on a colour
            low = low - np.clip(low, 0, 0.1 * (high - low))
        return cls(low, np.where(high > low, high, low + 1))

    def paint(self, channels: Floats) -> Pixels:
        values = channels.transpose(1, 2, 0)
        level = np.nan_to_num((values - self.low) / (self.high - self.low)).clip(0, 1) ** _GAMMA
        colours = np.broadcast_to(np.rint(255 * level).astype(np.uint8), (*values.shape[:2], 3))
        return _with_gaps(colours, np.isfinite(values).any(axis=2))


def percentile(values: Floats, share: float) -> float:
    """Over the finite values, and zero where there are none."""
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, share)) if finite.size else 0.0


def data_url(pixels: Pixels) -> str:
    """Small pictures keep every value. Large ones are overviews, which may be compressed."""
    image, stream = Image.fromarray(pixels), io.BytesIO()
    if image.width * image.height <= _LOSSLESS_PIXELS:
        kind, options = "png", {}
    else:
        kind, options = "webp", {"quality": 85, "method": 1}
    image.save(stream, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def _with_gaps(colours: Pixels, valid: Mask | np.bool_) -> Pixels:
    return np.dstack([colours, valid * np.uint8(255)])
