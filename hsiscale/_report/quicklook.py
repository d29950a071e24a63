from typing import Any

import numpy as np
import xarray as xr

from hsiscale._cube.canonical import canonical, good_bands
from hsiscale._cube.georeference import crs_of, is_rotated, transform_of
from hsiscale._errors import HsiscaleError
from hsiscale._report.bands import Spectrum, colour_view, only_bands
from hsiscale._report.colours import Stretch
from hsiscale._report.overview import stride_for

_TRIES = 4


def plot_rgb(cube: xr.DataArray, ax: Any = None) -> Any:
    """Draw a cube in true colour where it has the wavelengths, on the map where it has one. Returns the axes."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise HsiscaleError("plot_rgb needs matplotlib; install it with: pip install 'hsiscale[plot]'") from error
    cube = canonical(cube)
    _, rows, columns = cube.shape
    stride, usable = stride_for(rows, columns), good_bands(cube)
    for _ in range(_TRIES):  # a band may turn out to be empty or constant
        view = colour_view(Spectrum.of(cube), usable)
        bands, order = np.unique(view.bands, return_inverse=True)
        channels = only_bands(cube, bands.tolist())[:, ::stride, ::stride].to_numpy().astype(np.float32)
        varies = np.fmax.reduce(channels, axis=(1, 2)) > np.fmin.reduce(channels, axis=(1, 2))
        if varies.all():
            break
        usable[bands[~varies]] = False

    ax = pyplot.gca() if ax is None else ax
    transform, crs = transform_of(cube), crs_of(cube)
    if transform is None or crs is None or is_rotated(transform):
        extent, labels = (-0.5, columns - 0.5, rows - 0.5, -0.5), ("Column (pixels)", "Row (pixels)")
    else:
        extent = (transform.c, transform.c + transform.a * columns, transform.f + transform.e * rows, transform.f)
        unit = "degrees" if crs.is_geographic else crs.linear_units
        names = ("Longitude", "Latitude") if crs.is_geographic else ("Easting", "Northing")
        labels = (f"{names[0]} ({unit})", f"{names[1]} ({unit})")
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(axis="x", nbins=3)
    ax.imshow(Stretch.of(channels[order]).paint(channels[order]), extent=extent, origin="upper")
    ax.set(title=view.title, xlabel=labels[0], ylabel=labels[1])
    return ax
