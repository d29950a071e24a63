from typing import Annotated, Any

import typer

from hsiscale._cli import writing
from hsiscale._cli.console import progress_bars
from hsiscale._cli.restore import Scheduler, Workers, parameters_from
from hsiscale._errors import HsiscaleError


def reconstruct(
    source: Annotated[str, typer.Argument(metavar="IN", help="Measurements that 'hsiscale sense' wrote.")],
    output: Annotated[str, typer.Argument(metavar="OUT", help="Ends in .zarr, .tif, .nc, or for ENVI .img or .hdr.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="One of hsstv, l0l1htv, e3dtv.")] = "hsstv",
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A parameter of the method. May be repeated."),
    ] = None,
    noise: Annotated[
        float, typer.Option(metavar="SIGMA", help="The deviation of the noise in the measured cube, in its units.")
    ] = 0.0,
    tile: Annotated[int | None, typer.Option(metavar="N", help="The largest side of a tile, in pixels.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dtype: writing.Dtype = None,
    interleave: writing.Interleave = None,
    cog: writing.Cog = False,
    ortho: writing.Ortho = False,
    zarr_format: writing.ZarrFormat = 2,
    overwrite: writing.Overwrite = False,
) -> None:
    """Rebuild a cube from its compressed measurements. If interrupted, the same command resumes."""
    from hsiscale._api import sensing
    from hsiscale._api.save import save
    from hsiscale._jobs.scheduling import scheduling
    from hsiscale._jobs.settings import Settings

    parameters: dict[str, Any] = dict(parameters_from(assignments))
    if clashes := sorted(parameters.keys() & {"path", "method", "noise", "tile", "storage_options"}):
        raise HsiscaleError(f"{clashes[0]} is not a parameter of the method; see 'hsiscale reconstruct --help'")
    with scheduling(Settings(workers=workers, scheduler=scheduler)), progress_bars():
        cube = sensing.reconstruct(source, method, noise=noise, tile=tile, **parameters)
        formats: dict[str, Any] = {"dtype": dtype, "interleave": interleave, "cog": cog, "ortho": ortho}
        save(cube, output, overwrite=overwrite, zarr_format=zarr_format, **formats)
    print(f"wrote {output}")
