"""The functions that compute and write."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import xarray as xr

from hsiscale._campaign.lines import Campaign, Summary
from hsiscale._campaign.recipe import read_recipe
from hsiscale._cube.canonical import cube_in, leading_dimensions
from hsiscale._engine.cluster import executing
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._io.location import Location
from hsiscale._io.options import WriteOptions
from hsiscale._io.statistics import write_statistics
from hsiscale._output.destination import Destination, check_file
from hsiscale._output.export import format_of
from hsiscale._pipeline.run import Plan, Run, returns_to_its_map
from hsiscale._pipeline.stack import StackRun, scenes_to_save
from hsiscale._progress import showing
from hsiscale._survey.statistics import Statistics


def save(
    cube: xr.DataArray | xr.Dataset | Statistics,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    zarr_format: int = 2,
    dtype: Any = None,
    interleave: str | None = None,
    cog: bool = False,
    ortho: bool | None = None,
    flags: bool = False,
    residual: bool = False,
    quality: bool = False,
    stac: bool = False,
    report: str | os.PathLike[str] | None = None,
    save_stats: str | os.PathLike[str] | None = None,
    memory: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Compute a cube into a file, whose format follows the suffix, or save a survey's statistics.

    The output appears only when it is whole. A restoration that was interrupted resumes when it is saved again.
    The work runs on the active `dask.distributed.Client` if there is one, and otherwise as dask is configured.

    Args:
        overwrite: Replace an existing output, and abandon an unfinished one that cannot be resumed.
        zarr_format: 2 or 3.
        dtype: An integer type for scaled integers, with a step if wanted, as in "int16:0.0001".
        interleave: "bsq", "bil" or "bip", for ENVI.
        cog: Make a GeoTIFF cloud optimised.
        ortho: Put a swath on the map through its lookup table. None does so only for the restoration of a map
            that was opened with `lookup`.
        flags: Beside the result of `restore`, record for every sample whether and why it was replaced.
        residual: Likewise record the input minus the result.
        quality: Likewise record how much was removed and replaced in each pixel, as float32 Zarr always does.
        stac: Write a STAC item beside the output.
        report: Also write an HTML report of the restoration there.
        save_stats: Also save its statistics there.
        memory: The most to use, such as "4GB"; on a cluster, for each worker. To keep within it, a tile that
            `restore` was left to choose may become smaller.
        workers: The number of threads on this machine.
        scheduler: The address of a dask cluster to run on.
        progress: Show each stage's rate and time left, on standard error.
        storage_options: Passed to fsspec for a URL.
    """
    if isinstance(cube, Statistics):
        file = _location(path, storage_options)
        check_file(file, overwrite)
        return write_statistics(cube, file)
    with _planned(**locals()) as planned, showing(progress, every_end=True):
        return planned.execute()


def plan(cube: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], **options: Any) -> Plan:
    """Check everything that `save` would with the same arguments, and tell what it would take.

    Nothing is written, except that a bucket is tried with an empty object, which is deleted at once.
    """
    given = inspect.signature(save).bind(cube, path, **options)
    given.apply_defaults()
    with _planned(**given.arguments) as planned:
        return planned.described()


def run(
    recipe: str | os.PathLike[str],
    *,
    workers: int | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Summary:
    """Restore the lines of a campaign, several at once. Finished lines are skipped, and unfinished ones resumed.

    A line that fails does not stop the rest: it gives a warning, and is in the summary's `failed`.
    The keywords are those of `save`, and override the recipe's.

    Args:
        recipe: A TOML file that names the lines and the options.
        overwrite: Restore finished lines again.
        dry_run: Only check and plan each line.
    """
    if not isinstance(recipe, str | os.PathLike):
        raise HsiscaleError(f"expected the path of a recipe, not {type(recipe).__name__}; give a TOML file")
    read = read_recipe(Path(recipe).expanduser(), storage_options)
    options: dict[str, Any] = read.options | {
        name: value for name, value in {"memory": memory, "overwrite": overwrite}.items() if value
    }
    if workers is None and not scheduler:
        workers, scheduler = options.get("workers"), options.get("scheduler")
    with executing(workers, scheduler), showing(progress, every_end=True):
        summary = Campaign(replace(read, options=options), dry_run).run()
    for line in summary.failed:
        warnings.warn(f"the line {Path(line.input).name} failed: {line.detail}", HsiscaleWarning, stacklevel=2)
    return summary


@contextmanager
def _planned(cube: xr.DataArray, path: Any, **given: Any) -> Iterator[Run | StackRun]:
    cube = cube_in(cube)
    if given["ortho"] is None:
        given["ortho"] = returns_to_its_map(cube)
    options = WriteOptions(**{field.name: given[field.name] for field in fields(WriteOptions) if field.name in given})
    destination = Destination(_location(path, given["storage_options"]), options, given["overwrite"])
    with executing(given["workers"], given["scheduler"]):
        side_files, leading = {name: given[name] for name in ("report", "save_stats")}, leading_dimensions(cube)
        if leading and (format_of(destination.place) in ("zarr", "netcdf") or any(cube.sizes[n] > 1 for n in leading)):
            yield StackRun(cube, destination, given["memory"], **side_files)
        else:
            yield Run(scenes_to_save(cube)[0] if leading else cube, destination, given["memory"], **side_files)


def _location(path: Any, storage_options: dict[str, Any] | None) -> Location:
    if not isinstance(path, str | os.PathLike):
        raise HsiscaleError(f"expected a path to save to, not {type(path).__name__}; call save(cube, path)")
    return Location.of(path, storage_options)
