"""Restores the lines of a recipe one after another. A line that fails does not stop the rest."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hsiscale._api.parameters import check_parameters
from hsiscale._api.save import save
from hsiscale._errors import HsiscaleError
from hsiscale._formats.opening import open_cube
from hsiscale._formats.text import size_text
from hsiscale._jobs.line import LineJob, scheduling, write_report
from hsiscale._jobs.recipe import Line, Recipe
from hsiscale._jobs.settings import Settings
from hsiscale._run.place import Place
from hsiscale._run.state import progress_of


@dataclass(frozen=True)
class LineResult:
    line: Line
    status: str  # restored, skipped, planned or failed
    seconds: float
    detail: str


def run_campaign(recipe: Recipe, dry_run: bool = False) -> Iterator[LineResult]:
    settings = recipe.settings
    check_parameters(settings.method, settings.parameters)
    with scheduling(settings):
        if recipe.references and not dry_run and not all(_finished(line, settings) for line in recipe.lines):
            _share_statistics(recipe)
            settings = replace(settings, stats=str(recipe.statistics_file))
        for line in recipe.lines:
            start = time.monotonic()
            try:
                status, detail = _restore(line, settings, dry_run)
            except Exception as error:
                status, detail = "failed", str(error) if isinstance(error, HsiscaleError | OSError) else repr(error)
            yield LineResult(line, status, time.monotonic() - start, detail)


def _finished(line: Line, settings: Settings) -> bool:
    """An output exists only once it is whole."""
    return not settings.overwrite and Place.of(line.target).exists() and progress_of(line.target) is None


def _restore(line: Line, settings: Settings, dry_run: bool) -> tuple[str, str]:
    if _finished(line, settings):
        _check_finished(line, settings, dry_run)
        return "skipped", f"{line.target} is already there"
    job = LineJob(line.source, line.target, settings, line.report)
    if dry_run:
        return "planned", f"{job.plan.tiling.count} tiles, {size_text(job.plan.memory)} of memory, to {line.target}"
    job.run()
    job.write_report()
    return "restored", line.target


def _check_finished(line: Line, settings: Settings, dry_run: bool) -> None:
    """Make sure that what is there is a restoration, and add its report if an interruption left that out."""
    if Place.of(line.source) == Place.of(line.target) or "provenance" not in open_cube(line.target).attrs:
        raise HsiscaleError(f"{line.target} exists and is not a restoration of {line.source}; choose another output")
    if line.report and not dry_run and not Place.of(line.report).exists():
        write_report(open_cube(line.source, **settings.reading), line.target, line.report, overwrite=False)


def _share_statistics(recipe: Recipe) -> None:
    """Kept beside the recipe, so that lines restored on another day still match the first."""
    if recipe.statistics_file.exists() and not recipe.settings.overwrite:
        return
    errors = []
    for source in recipe.references:
        try:
            job = LineJob(source, recipe.lines[0].target, replace(recipe.settings, overwrite=True))
            return save(job.survey(), recipe.statistics_file, overwrite=True)
        except (HsiscaleError, OSError) as error:
            errors.append(error)
    raise HsiscaleError(f"no line gave statistics to share: {errors[0]}")
