"""Writing tiled GeoTIFF, and the tags and companions that it shares with the other formats."""

import errno
import itertools
import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hsiscale._io.contents import BlockWriter, Contents, as_text
from hsiscale._io.geotiff.reading import indexed_size, open_raster
from hsiscale._io.options import Packing, WriteOptions
from hsiscale._io.product import FORMAT_VERSION, LOCATION_PLANES, VERSION_KEY
from hsiscale._io.recognition import companion
from hsiscale._io.stored import RawArray, pieces

TILE = 128  # a COG's tile holds every band, so larger ones would be tens of megabytes each


@contextmanager
def geotiff_writer(
    path: Path, contents: Contents, packing: Packing, window: tuple[int, int], options: WriteOptions
) -> Iterator[BlockWriter]:
    """GDAL lays out an uncompressed file, whose tiles are then written directly, by several threads at once."""
    bands, rows, columns = contents.shape
    height, width = _tile_side(rows), _tile_side(columns)
    profile = {"blockysize": height, "blockxsize": width, "interleave": "band", "endianness": "native"}
    lay_out(path, contents, packing, profile)
    with open_raster(path) as dataset:
        start = int(dataset.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1) or 0)
        shape = (bands, math.ceil(rows / height), math.ceil(columns / width), height, width)
        tiles = RawArray(path, start, shape, packing.dtype)
        if indexed_size(dataset) != tiles.end:
            raise OSError(errno.EIO, "GDAL could not lay out the GeoTIFF", str(path))
    yield partial(_write_tiles, tiles)


def lay_out(path: Path, contents: Contents, packing: Packing, profile: dict[str, Any]) -> None:
    """A tiled file with all its tags and companions, and no samples yet."""
    tags = contents.attrs | {VERSION_KEY: FORMAT_VERSION, "provenance": json.dumps(contents.provenance)}
    if companions := write_companions(path, contents):
        tags["companions"] = companions
    bands, rows, columns = contents.shape
    profile = profile | {"count": bands, "height": rows, "width": columns, "dtype": packing.dtype.name}
    profile |= {"tiled": True, "photometric": "minisblack", "bigtiff": "if_safer"}
    if contents.transform is not None:
        profile |= {"crs": contents.crs, "transform": contents.transform}
    # Without nodata, GDAL makes room for the tiles without filling them.
    with open_raster(path, "w", "GTiff", **profile):  # outside `with`, GDAL would print its errors itself
        pass
    with open_raster(path, "r+") as dataset:
        dataset.nodata = packing.nodata
        dataset.update_tags(**{_tag_name(key): as_text(value) for key, value in tags.items()})
        _describe_bands(dataset, contents, packing)
    with open_raster(path) as dataset:
        if dataset.nodata is None:  # GDAL only logs a failure of the writes that it makes on closing
            raise OSError(errno.EIO, "GDAL could not write the tags of the GeoTIFF", str(path))


def _write_tiles(tiles: RawArray, rows: slice, columns: slice, block: np.ndarray) -> None:
    """The window begins on a tile's corner, and ends on one or at the image's edge."""
    _, down, across, height, width = tiles.shape
    run = np.zeros((math.ceil(block.shape[2] / width), height, width), tiles.dtype)
    with tiles.path.open("r+b") as file:
        for band, strip in itertools.product(range(len(block)), pieces(block.shape[1], height)):
            for tile, part in zip(run, pieces(block.shape[2], width), strict=True):
                tile[: strip.stop - strip.start, : part.stop - part.start] = block[band, strip, part]
            first = (band * down + (rows.start + strip.start) // height) * across + columns.start // width
            file.seek(tiles.offset + first * run[0].nbytes)
            file.write(run.data)


def _tile_side(size: int) -> int:
    return min(TILE, -(-size // 16) * 16)


def _tag_name(key: str) -> str:
    return f"{key}_" if key in ("bidx", "ns") else re.sub(r"[=:]", "_", key)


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
    with open_raster(path, "w", "GTiff", tiled=True, compress="deflate", interleave="band", **profile) as dataset:
        dataset.write(stack)
        dataset.descriptions = list(layers)
        dataset.update_tags(**{VERSION_KEY: FORMAT_VERSION})
