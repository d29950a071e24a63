from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from hsiscale._cli.console import print_table, progress_bars, tell
from hsiscale._cli.restore import DryRun, Memory, Scheduler, Workers
from hsiscale._errors import HsiscaleError


def run(
    file: Annotated[Path, typer.Argument(metavar="RECIPE", help="A TOML file that names the lines and the options.")],
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Restore finished lines again.")] = False,
) -> None:
    """Restore a campaign of many lines from a recipe. Finished lines are skipped."""
    from hsiscale._jobs.campaign import run_campaign
    from hsiscale._jobs.recipe import read_recipe

    recipe = read_recipe(file)
    settings = recipe.settings
    settings = replace(settings, memory=memory or settings.memory, overwrite=overwrite or settings.overwrite)
    if workers is not None or scheduler:
        settings = replace(settings, workers=workers, scheduler=scheduler)
    results = []
    with progress_bars():
        for result in run_campaign(replace(recipe, settings=settings), dry_run):
            results.append(result)
            tell(f"line {len(results)} of {len(recipe.lines)}", f"{Path(result.line.source).name} {result.status}")
    rows = [
        (Path(result.line.source).name, result.status, f"{result.seconds:.1f}", result.detail) for result in results
    ]
    print_table([("line", "status", "seconds", "detail"), *rows])
    if failed := sum(result.status == "failed" for result in results):
        raise HsiscaleError(f"{failed} of {len(results)} lines failed; mend what the table names and run it again")
