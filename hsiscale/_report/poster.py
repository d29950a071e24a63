"""One small picture of a window before and after, in colour and in a noisy band."""

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw, ImageFont

from hsiscale._cube.canonical import good_bands
from hsiscale._report.bands import Spectrum, colour_view, noisiest_views
from hsiscale._report.colours import Stretch
from hsiscale._report.sample import ratio, robust_deviation

_ZOOM = 2
_GAP, _HEADING = 6, 26  # pixels


def poster(before: xr.DataArray, after: xr.DataArray) -> Image.Image:
    """The cubes are small (band, y, x) windows."""
    spectrum, earlier, later = Spectrum.of(after), before.to_numpy(), after.to_numpy()
    noisiness = ratio(robust_deviation(earlier - later), later.std(axis=(1, 2)))
    panels = []
    for view in (colour_view(spectrum, good_bands(after)), noisiest_views(spectrum, noisiness)[0]):
        bands = list(view.bands)
        stretch, name = Stretch.of(later[bands]), view.kind if len(bands) > 1 else view.names
        panels += [(f"{name}, before", stretch.paint(earlier[bands])), (f"{name}, after", stretch.paint(later[bands]))]
    height, width = (_ZOOM * side for side in later.shape[1:])
    page = Image.new("RGB", (len(panels) * (width + _GAP) - _GAP, _HEADING + height), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(16)
    for number, (label, pixels) in enumerate(panels):
        left = number * (width + _GAP)
        page.paste(Image.fromarray(np.repeat(np.repeat(pixels, _ZOOM, 0), _ZOOM, 1)), (left, _HEADING))
        pen.text((left + 2, 3), label, fill="#1c2430", font=font)
    return page
