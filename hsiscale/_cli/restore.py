from typing import Annotated

import typer

from hsiscale._cli import reading, writing
from hsiscale._cli.console import print_table, progress_bars, tell
from hsiscale._errors import HsiscaleError
from hsiscale._models.registry import DEFAULT_METHOD, METHODS

Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads to use. The default is one for each core.")]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="The most memory to use, such as 4GB; on a cluster, for each worker.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the dask cluster at this address.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Check everything and print the plan, but do no work.")]


def restore(
    source: Annotated[str, typer.Argument(metavar="IN", help="Any cube that hsiscale reads.")],
    output: Annotated[str, typer.Argument(metavar="OUT", help="Ends in .zarr, .tif, .nc, or for ENVI .img or .hdr.")],
    method: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = DEFAULT_METHOD,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A parameter of the method. May be repeated."),
    ] = None,
    tile: Annotated[int | None, typer.Option(metavar="N", help="The largest side of a tile, in pixels.")] = None,
    overlap: Annotated[int | None, typer.Option(metavar="N", help="The pixels that neighbouring tiles share.")] = None,
    stats: Annotated[str | None, typer.Option(metavar="FILE", help="Use saved statistics instead of a survey.")] = None,
    mask: Annotated[
        str | None, typer.Option(metavar="FILE", help="A raster that is not 0 at the pixels to leave as they are.")
    ] = None,
    saturation: Annotated[
        float | None,
        typer.Option(metavar="VALUE", help="Samples at or above it are clipped. It is found if not given."),
    ] = None,
    save_stats: Annotated[str | None, typer.Option(metavar="FILE", help="Save the statistics for other lines.")] = None,
    report: Annotated[str | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    flags: Annotated[bool, typer.Option("--flags", help="Also record why each sample was replaced.")] = False,
    residual: Annotated[bool, typer.Option("--residual", help="Also record the input minus the result.")] = False,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    variable: reading.Variable = None,
    nodata: reading.Nodata = None,
    bad_bands: reading.BadBands = None,
    window: reading.Window = None,
    bbox: reading.Bbox = None,
    dtype: writing.Dtype = None,
    interleave: writing.Interleave = None,
    cog: writing.Cog = False,
    ortho: writing.Ortho = False,
    zarr_format: writing.ZarrFormat = 2,
    overwrite: writing.Overwrite = False,
) -> None:
    """Remove noise, stripes, impulses and dead elements from a cube. If interrupted, the same command resumes."""
    given = locals()
    from hsiscale._jobs.line import LineJob
    from hsiscale._jobs.scheduling import scheduling
    from hsiscale._jobs.settings import Settings

    options = {name: value for name, value in given.items() if name in Settings.__annotations__}
    settings = Settings(parameters=parameters_from(assignments), **options)
    with scheduling(settings):
        job = LineJob(source, output, settings, report, save_stats)
        if dry_run:
            print_table(job.describe())
            return
        with progress_bars():
            provenance = job.run()
            try:
                job.write_report()
            except KeyboardInterrupt:  # the same command would have nothing to resume
                raise HsiscaleError(f"{output} is complete but its report is not; use 'hsiscale report'") from None
    for note in provenance.get("notes", ()):
        tell("note", note)
    for file in filter(None, (output, save_stats, report)):
        print(f"wrote {file}")


def parameters_from(assignments: list[str] | None) -> dict[str, str]:
    parameters = {}
    for assignment in assignments or ():
        name, equals, value = assignment.partition("=")
        if not equals:
            raise HsiscaleError(f"--set {assignment} gives no value; write it as --set NAME=VALUE")
        parameters[name.strip()] = value
    return parameters
