"""Writing tiled GeoTIFF, and Cloud Optimized GeoTIFF from it."""

import errno
import json
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from hsiscale._formats.contents import BlockWriter, Contents, as_text
from hsiscale._formats.geotiff_input import GDAL_CACHE_BYTES, indexed_size
from hsiscale._formats.options import WriteOptions
from hsiscale._formats.packing import Packing
from hsiscale._formats.product import FORMAT_VERSION, LOCATION_PLANES, VERSION_KEY
from hsiscale._formats.recognition import companion

TILE = 128  # a COG's tile holds every band, so larger ones would be tens of megabytes each


@contextmanager
def geotiff_writer(
    path: str | PathLike[str], contents: Contents, packing: Packing, window: tuple[int, int], options: WriteOptions
) -> Iterator[BlockWriter]:
    path = Path(path)
    tags = contents.attrs | {VERSION_KEY: FORMAT_VERSION, "provenance": json.dumps(contents.provenance)}
    if companions := write_companions(path, contents):
        tags["companions"] = companions
    if not options.cog:
        with _tiled(path, contents, packing, tags) as write:
            yield write
        return
    with tempfile.TemporaryDirectory(prefix=".cog-", dir=path.parent) as folder:
        plain = Path(folder, "plain.tif")
        with _tiled(plain, contents, packing, tags) as write:
            yield write
        layout = {"blocksize": TILE, "bigtiff": "if_safer", "resampling": "average"}
        with rasterio.Env(GDAL_CACHEMAX=4 * GDAL_CACHE_BYTES):
            rasterio.shutil.copy(plain, path, driver="COG", compress="deflate", level=1, predictor="yes", **layout)
    _check_complete(path)


@contextmanager
def _tiled(path: Path, contents: Contents, packing: Packing, tags: dict[str, Any]) -> Iterator[BlockWriter]:
    bands, rows, columns = contents.shape
    profile = {"count": bands, "height": rows, "width": columns, "dtype": packing.dtype.name, "nodata": packing.nodata}
    profile |= {"tiled": True, "blockysize": _tile_side(rows), "blockxsize": _tile_side(columns)}
    profile |= {"interleave": "band", "photometric": "minisblack", "bigtiff": "if_safer"}
    if contents.transform is not None:
        profile |= {"crs": contents.crs, "transform": contents.transform}
    lock = threading.Lock()
    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), rasterio.open(path, "w", "GTiff", **profile) as dataset:
        dataset.update_tags(**{_tag_name(key): as_text(value) for key, value in tags.items()})
        _describe_bands(dataset, contents, packing)

        def write(rows: slice, columns: slice, block: np.ndarray) -> None:
            with lock:
                dataset.write(block, window=Window.from_slices(rows, columns))

        yield write
    _check_complete(path)


def _tile_side(size: int) -> int:
    return min(TILE, -(-size // 16) * 16)


def _tag_name(key: str) -> str:
    return f"{key}_" if key in ("bidx", "ns") else re.sub(r"[=:]", "_", key)


def _check_complete(path: Path) -> None:
    """GDAL only logs a failure of the writes that it makes on closing."""
    with rasterio.open(path) as dataset:
        if not 0 < indexed_size(dataset) <= path.stat().st_size:
            raise OSError(errno.ENOSPC, "the GeoTIFF could not be written to its end", str(path))


def _describe_bands(dataset: Any, contents: Contents, packing: Packing) -> None:
    if packing.step != 1:
        dataset.scales = [packing.step] * dataset.count
    if "units" in contents.attrs:
        dataset.units = [str(contents.attrs["units"])] * dataset.count
    for index, band in enumerate(dataset.indexes):
        if contents.good_bands is not None:
            dataset.update_tags(band, bbl=int(contents.good_bands[index]))
        if contents.wavelengths is not None:
            centre = float(contents.wavelengths[index])
            dataset.set_band_description(band, f"{centre:g} Nanometers")
            dataset.update_tags(band, wavelength=centre, wavelength_units="Nanometers")
            dataset.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=round(centre / 1000, 12))
        if contents.fwhm is not None:
            dataset.update_tags(band, fwhm=float(contents.fwhm[index]))
            dataset.update_tags(band, ns="IMAGERY", FWHM_UM=round(float(contents.fwhm[index]) / 1000, 12))


def write_companions(image: Path, contents: Contents) -> str:
    """Put a swath's lookup table and locations beside an image that cannot hold them, and name those written."""
    written = []
    if (table := contents.lookup) is not None:
        layers = {"sample": table.columns, "line": table.rows}
        _write_layers(companion(image, "glt"), layers, crs=table.crs, transform=table.transform, nodata=0)
        written.append("glt")
    planes = {name: plane for name, plane in contents.other_coords.items() if set(plane.dims) == {"y", "x"}}
    if {"longitude", "latitude"} <= set(planes):
        layers = {name: planes[name].transpose("y", "x").values for name in LOCATION_PLANES if name in planes}
        _write_layers(companion(image, "loc"), layers)
        written.append("loc")
    return " ".join(written)


def _write_layers(path: Path, layers: dict[str, Any], **profile: Any) -> None:
    stack = np.stack(list(layers.values()))
    profile |= {"count": len(stack), "height": stack.shape[1], "width": stack.shape[2], "dtype": stack.dtype.name}
    with rasterio.open(path, "w", "GTiff", tiled=True, compress="deflate", interleave="band", **profile) as dataset:
        dataset.write(stack)
        dataset.descriptions = list(layers)
        dataset.update_tags(**{VERSION_KEY: FORMAT_VERSION})
