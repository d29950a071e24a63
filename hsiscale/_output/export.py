"""Streaming a cube into a file of any format. Guarding and replacing the target is the caller's business."""

import tempfile
import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, compress, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hsiscale._arrays import Floats, Mask
from hsiscale._cube.canonical import DIMS, canonical, dimensions, good_bands, leading_dimensions, source_of
from hsiscale._cube.georeference import georeferenced, transform_of
from hsiscale._cube.ortho import OrthoSource
from hsiscale._engine.cluster import Cluster, current, here, using
from hsiscale._engine.windows import WindowReader, map_windows, run_all
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._io.contents import BlockWriter, contents_of, lookup_of
from hsiscale._io.envi.reading import envi_files
from hsiscale._io.envi.writing import check_envi, envi_writer
from hsiscale._io.geotiff.cog import cog_writer
from hsiscale._io.geotiff.writing import TILE, geotiff_writer
from hsiscale._io.location import Location, retried
from hsiscale._io.netcdf.writing import netcdf_writer
from hsiscale._io.opening import LOOKUP_COORDINATE
from hsiscale._io.options import INTERLEAVES, Magnitudes, Packing, WriteOptions, fitting_step, magnitudes_of
from hsiscale._io.recognition import companion
from hsiscale._io.source import blocks_of, lazy_cube, window_for
from hsiscale._io.stored import pieces
from hsiscale._io.zarr.writing import zarr_writer
from hsiscale._tiling import Window

_FORMATS = {
    ".zarr": "zarr",
    **dict.fromkeys((".tif", ".tiff"), "geotiff"),
    **dict.fromkeys((".nc", ".nc4"), "netcdf"),
    **dict.fromkeys((".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip"), "envi"),
}
_WRITERS: dict[str, Any] = {
    "zarr": zarr_writer,
    "geotiff": geotiff_writer,
    "cog": partial(cog_writer, run_all),
    "netcdf": netcdf_writer,
    "envi": envi_writer,
}


def format_of(path: Location) -> str:
    """One of "zarr", "envi", "geotiff" and "netcdf"."""
    if (name := _FORMATS.get(Path(path.name).suffix.lower())) is None:
        raise HsiscaleError(f"cannot tell the format of {path}; end it in .zarr, .tif, .nc, or for ENVI .img or .hdr")
    return name


def output_files(place: Location) -> list[Location]:
    """Every file that may belong to an output, the one that makes it readable last. Not all need exist."""
    path, name = Path(place.name), format_of(place)
    if name == "zarr":
        return [place]
    main = envi_files(path) if name == "envi" else (path,)
    beside = [] if name == "netcdf" else [companion(main[0], "glt"), companion(main[0], "loc")]
    # These notes on an earlier file of the same name would override the new one's metadata.
    notes = [Path(f"{main[0]}{ending}") for ending in (".aux.xml", ".ovr", *([".hdr"] if name == "envi" else []))]
    return [place.parent / file.name for file in (*beside, *(note for note in notes if note not in main), *main)]


def needs_export(path: Location, options: WriteOptions) -> bool:
    """Whether the output cannot be written tile by tile through `create_output`."""
    return format_of(path) != "zarr" or options.ortho or options.number_format()[0].kind != "f"


def check_output(cube: xr.DataArray, path: Location, options: WriteOptions) -> None:
    """Refuse, before any work, what `export` would refuse after it."""
    name, suffix, cube = format_of(path), Path(path.name).suffix.lower()[1:], canonical(cube)
    if options.cog and name != "geotiff":
        raise HsiscaleError(f"`cog` is for GeoTIFF; end {path} in .tif")
    if options.interleave and name != "envi":
        raise HsiscaleError(f"`interleave` is for ENVI; end {path} in .img")
    if options.interleave and suffix in INTERLEAVES and suffix != options.interleave.lower():
        raise HsiscaleError(f"`interleave={options.interleave!r}` contradicts the name {path}; end it in .img")
    if options.zarr_format != 2 and name != "zarr":
        raise HsiscaleError(f"`zarr_format` is for Zarr; end {path} in .zarr")
    if options.ortho and LOOKUP_COORDINATE not in cube.coords:
        raise HsiscaleError("this cube has no geometric lookup table to put it on the map; leave out `ortho`")
    if name == "envi":
        check_envi(path, transform_of(cube))


def export(
    cube: xr.DataArray,
    path: Location,
    options: WriteOptions,
    provenance: Mapping[str, Any],
    scenes: Sequence[xr.DataArray] = (),
) -> None:
    """Write the cube at exactly `path`, and beside it those of `output_files(path)` that it needs.

    Of a cube with leading dimensions only the labels count, and `scenes` hold its samples.
    """
    stack, name = cube, format_of(path)
    leading = {str(dimension): stack.sizes[dimension] for dimension in leading_dimensions(stack)}
    first = stack.isel(dict.fromkeys(leading, 0)) if leading else stack
    cube = canonical(first)
    check_output(cube, path, options)
    if name != "zarr" and not path.local:  # these are written in many places at once, which no object store allows
        with tempfile.TemporaryDirectory() as folder, using(here()):
            export(stack, Location(folder) / path.name, options, provenance, scenes)
            for file in Path(folder).iterdir():
                (path.parent / file.name).upload(file)
        return
    if options.ortho:
        cube = orthorectified(cube, options)
    contents, scenes = contents_of(cube, provenance, options.storage_options), [*map(canonical, scenes)] or [cube]
    renamed = dict(zip(dimensions(first), DIMS, strict=True))
    of_stack = {
        str(key): xr.Variable([renamed.get(dim, dim) for dim in c.dims], c.data, c.attrs)
        for key, c in stack.coords.items()
        if leading.keys() & c.dims
    }
    contents, cube = replace(contents, other_coords=contents.other_coords | of_stack, leading=leading), scenes[0]
    if name in ("envi", "geotiff") and contents.crs is not None and contents.transform is None:
        _warn("the cube's pixels are not evenly spaced, so this format cannot place them; Zarr and NetCDF can")
    # The windows have full depth and one size, and suit both the source and the format that is written.
    source = source_of(cube)
    blocks = blocks_of(source) if source else tuple(map(int, cube.data.chunksize)) if cube.chunks else None
    size = window_for(cube.shape, blocks, TILE if name == "geotiff" else 1, whole_rows=name == "envi")
    windows = list(product(pieces(cube.shape[1], size[0]), pieces(cube.shape[2], size[1])))
    readers = [WindowReader(scene, dtype=np.result_type(scene.dtype, np.float32)) for scene in scenes]
    dtype, step = options.number_format()
    if dtype.kind != "f" and step is None:
        good = good_bands(cube)
        measure = partial(_magnitudes, good if good.any() else ~good)
        step = fitting_step(dtype, chain(*(map_windows("measuring", measure, [reader], windows) for reader in readers)))
    packing, options = Packing(dtype, step or 1.0), replace(options, from_many_machines=isinstance(current(), Cluster))
    writer = _WRITERS["cog" if options.cog else name]
    with writer(path if name == "zarr" else path.local, contents, packing, size, options) as write:
        clipped = sum(
            sum(map_windows("writing", partial(_store, packing, write, scene), [reader], windows))
            for scene, reader in zip(np.ndindex(*leading.values()), readers, strict=True)
        )
    if clipped:
        low, high = (limit * packing.step for limit in packing.limits)
        _warn(
            f"{clipped:,} samples were clipped to the range {low:g} to {high:g} of {dtype} in steps of "
            f"{packing.step:g}; to keep them, use a signed type, a larger step (`dtype` as TYPE:STEP) or float32"
        )


class _ComputedSource:
    """Windows of a cube that is not read straight from a file."""

    def __init__(self, cube: xr.DataArray) -> None:
        self._variable = cube.variable
        self.shape = cube.shape[0], cube.shape[1], cube.shape[2]

    def read(self, rows: slice, columns: slice) -> Floats:
        return np.array(self._variable[:, rows, columns].compute(scheduler="synchronous").values, np.float32, order="C")


def orthorectified(cube: xr.DataArray, options: WriteOptions) -> xr.DataArray:
    """A (band, y, x) swath that has a lookup table, on the map. Nothing is computed."""
    table = lookup_of(cube, options.storage_options)
    assert table is not None
    source = OrthoSource(source_of(cube) or _ComputedSource(cube), table)
    coords = {name: c.variable for name, c in cube.coords.items() if c.dims == ("band",)}
    mapped = xr.DataArray(lazy_cube(source, uuid.uuid4().hex), coords, DIMS, attrs=cube.attrs | {"geometry": "map"})
    return georeferenced(mapped, table.crs, table.transform)


def _magnitudes(bands: Mask, _: Window, block: Floats) -> Magnitudes:
    return magnitudes_of(compress(block, bands))


def _store(packing: Packing, write: BlockWriter, scene: tuple[int, ...], window: Window, block: Floats) -> int:
    packed, clipped = packing.pack(block)
    retried(partial(write, *window, packed, *scene))
    return clipped


def _warn(message: str) -> None:
    warnings.warn(message, HsiscaleWarning, stacklevel=4)
