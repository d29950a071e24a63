"""One function for each command. What is not imported at the top would slow down `--help`."""

import json
import math
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import hsiscale
from hsiscale._cli.options import (
    Assignments,
    DryRun,
    Keywords,
    Output,
    Overwrite,
    Source,
    Tile,
    option,
    parameters_from,
    switch,
    with_flags,
)
from hsiscale._errors import HsiscaleError, HsiscaleWarning, ignoring
from hsiscale._models.registry import DEFAULT_METHOD, METHODS
from hsiscale._progress import showing, table, tell
from hsiscale._quality.cases import CASES, LINE

_SCORES = ("MPSNR (dB)", "MSSIM", "ERGAS", "SAM (degrees)")
_DEMO_FILES = ("line.img", "line.hdr", "truth.zarr", "restored.zarr", "before-after.png", "report.html")
_DEMO_LINE, _DEMO_NOISE, _DEMO_TILE = {"lines": 720, "columns": 320, "bands": 120}, "airborne", 192
_PICTURED = (slice(None), slice(170, 310), slice(40, 180))


def restore(
    source: Source,
    output: Output,
    method: Annotated[str, option("NAME", f"One of {', '.join(METHODS)}.")] = DEFAULT_METHOD,
    assignments: Assignments = None,
    tile: Tile = None,
    overlap: Annotated[int | None, option("N", "The pixels that neighbouring tiles share.")] = None,
    stats: Annotated[str | None, option("FILE", "Use saved statistics instead of a survey.")] = None,
    mask: Annotated[str | None, option("FILE", "A raster that is not 0 at the pixels to leave as they are.")] = None,
    saturation: Annotated[
        float | None, option("VALUE", "Samples at or above it are clipped. It is found if not given.")
    ] = None,
    save_stats: Annotated[str | None, option("FILE", "Save the statistics for other lines.")] = None,
    report: Annotated[str | None, option("FILE", "Also write an HTML report.")] = None,
    flags: Annotated[bool, switch("--flags", "Also record why each sample was replaced.")] = False,
    residual: Annotated[bool, switch("--residual", "Also record the input minus the result.")] = False,
    quality: Annotated[bool, switch("--quality", "Also record how much was removed from each pixel.")] = False,
    dry_run: DryRun = False,
    *,
    running: Keywords,
    reading: Keywords,
    writing: Keywords,
    storage: Keywords,
) -> None:
    """Remove noise, stripes, impulses and dead elements from a cube. If interrupted, the same command resumes."""
    parameters = parameters_from(assignments, hsiscale.restore)
    cube = hsiscale.open_cube(source, **reading, **storage)
    clean = hsiscale.restore(
        cube, method, tile, overlap, stats, mask=mask, saturation=saturation, defer=True, **parameters
    )
    options: Keywords = {"report": report, "save_stats": save_stats, "flags": flags, "residual": residual}
    options["quality"] = quality
    if dry_run:
        return print(hsiscale.plan(clean, output, **options, **running, **writing, **storage))
    with showing():
        hsiscale.save(clean, output, **options, **running, **writing, **storage)
    provenance = json.loads(hsiscale.open_cube(output, **storage).attrs["provenance"])
    for note in provenance.get("notes", ()):
        tell("note", note)
    if account := _account(provenance):
        print(table(account))
    return _wrote(output, save_stats, report)


def run(
    file: Annotated[Path, typer.Argument(metavar="RECIPE", help="A TOML file that names the lines and the options.")],
    dry_run: DryRun = False,
    overwrite: Annotated[bool, switch("--overwrite", "Restore finished lines again.")] = False,
    *,
    running: Keywords,
    storage: Keywords,
) -> None:
    """Restore a campaign of many lines from a recipe. Finished lines are skipped."""
    with ignoring(HsiscaleWarning, "the line .* failed: "), showing():  # the table says so
        summary = hsiscale.run(file, overwrite=overwrite, dry_run=dry_run, **running, **storage)
    print(with_flags(str(summary)))
    if summary.failed:
        failed = f"{len(summary.failed)} of {len(summary.lines)} lines failed"
        raise HsiscaleError(f"{failed}; mend what the table names and run it again")


def convert(
    source: Source, output: Output, *, reading: Keywords, writing: Keywords, running: Keywords, storage: Keywords
) -> None:
    """Copy a cube, or a part of it, into another format."""
    cube = hsiscale.open_cube(source, **reading, **storage)
    with showing():
        hsiscale.save(cube, output, **writing, **running, **storage)
    _wrote(output)


def info(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A cube, or an output that is not finished.")],
    *,
    reading: Keywords,
    storage: Keywords,
) -> None:
    """Describe a cube from its header, or say how far an unfinished output got."""
    print(with_flags(table([("path", path), *hsiscale.info(path, **reading, **storage).items()])))


def report(
    before: Annotated[str, typer.Argument(help="The input. It is read as the run read it, unless options are given.")],
    after: Annotated[str, typer.Argument(help="The result, from hsiscale or any other tool.")],
    output: Annotated[str, typer.Argument(help="The page to write, ending in .html.")],
    overwrite: Overwrite = False,
    *,
    reading: Keywords,
    storage: Keywords,
) -> None:
    """Show what was done to a cube, on one HTML page."""
    original = hsiscale.open_cube(before, **reading, **storage) if _given(reading) else before
    with showing():
        hsiscale.report(original, after, output, overwrite=overwrite, **storage)
    _wrote(output)


def compare(
    reference: Annotated[str, typer.Argument(help="The clean cube. The reading options apply to it.")],
    estimate: Annotated[str, typer.Argument(help="The cube to score, of the same size.")],
    peak: Annotated[float | None, option("VALUE", "The range for PSNR and SSIM. Default: each band's own.")] = None,
    as_json: Annotated[bool, switch("--json", "Print JSON, with the scores of each band.")] = False,
    *,
    reading: Keywords,
    storage: Keywords,
) -> None:
    """Score a cube against the truth: MPSNR, MSSIM, ERGAS and SAM."""
    cubes = hsiscale.open_cube(reference, **reading, **storage), hsiscale.open_cube(estimate, **storage)
    with showing():
        scores = hsiscale.compare(*cubes, peak=peak)
    if as_json:
        means = {name: _finite(getattr(scores, name)) for name in ("mpsnr", "mssim", "ergas", "sam")}
        print(json.dumps(means | {name: list(map(_finite, getattr(scores, name))) for name in ("psnr", "ssim")}))
    else:
        print(table(zip(_SCORES, _formatted(scores), strict=True)))


def sense(
    source: Source,
    output: Annotated[str, typer.Argument(metavar="OUT", help="The store of measurements. Ends in .zarr.")],
    ratio: Annotated[float, option("R", "Measurements for each sample, above 0 and at most 1.")],
    kind: Annotated[
        Literal["hadamard", "mask"], typer.Option(help="Permuted Walsh-Hadamard coefficients, or random samples.")
    ] = "hadamard",
    block: Annotated[int, option("N", "The side of a block in pixels, a power of two.")] = 32,
    seed: Annotated[int, option("N", "Decides which measurements are taken.")] = 0,
    overwrite: Overwrite = False,
    *,
    reading: Keywords,
    storage: Keywords,
) -> None:
    """Take compressed measurements of a cube."""
    cube = hsiscale.open_cube(source, **reading, **storage)
    with showing():
        hsiscale.sense(cube, output, ratio, kind=kind, block=block, seed=seed, overwrite=overwrite, **storage)
    _wrote(output)


def reconstruct(
    source: Annotated[str, typer.Argument(metavar="IN", help="Measurements that 'hsiscale sense' wrote.")],
    output: Output,
    method: Annotated[str, option("NAME", "One of hsstv, l0l1htv, e3dtv.")] = "hsstv",
    assignments: Assignments = None,
    noise: Annotated[float, option("SIGMA", "The deviation of the noise in the measured cube, in its units.")] = 0.0,
    tile: Tile = None,
    *,
    running: Keywords,
    writing: Keywords,
    storage: Keywords,
) -> None:
    """Rebuild a cube from its compressed measurements. If interrupted, the same command resumes."""
    parameters = parameters_from(assignments, hsiscale.reconstruct)
    cube = hsiscale.reconstruct(source, method, noise=noise, tile=tile, **storage, **parameters)
    with showing():
        hsiscale.save(cube, output, **running, **writing, **storage)
    _wrote(output)


def simulate(
    output: Output,
    source: Annotated[str | None, option("CUBE", "Add noise to this cube, not to a synthetic line.", "--from")] = None,
    noise: Annotated[str | None, option("CASE", f"One of {', '.join(CASES)}. The default is pushbroom.")] = None,
    gaussian: Annotated[
        float | None, option("LEVEL", "Gaussian noise, as a fraction of each band's range; alone or in a case.")
    ] = None,
    impulses: Annotated[
        float | None, option("SHARE", "The share of samples hit by impulses; alone or in a case.")
    ] = None,
    truth: Annotated[str | None, option("FILE", "Also write the clean cube.")] = None,
    lines: Annotated[int | None, option("N", f"Default: {LINE['lines']}.", min=1)] = None,
    columns: Annotated[int | None, option("N", f"Default: {LINE['columns']}.", min=1)] = None,
    bands: Annotated[int | None, option("N", f"From 400 to 2500 nm. Default: {LINE['bands']}.", min=1)] = None,
    seed: Annotated[int, option("N", "The same seed gives the same values.", min=0)] = 0,
    *,
    reading: Keywords,
    writing: Keywords,
    storage: Keywords,
) -> None:
    """Make a noisy synthetic flight line, or add noise to a cube."""
    if source is None and (given := _given(reading)):
        raise HsiscaleError(f"`{given[0]}` is for reading a cube; name one with --from, or leave it out")
    cube = None if source is None else hsiscale.open_cube(source, **reading, **storage)
    clean = hsiscale.simulate(cube, "none", lines=lines, columns=columns, bands=bands, seed=seed)
    files = hsiscale.plan(clean, output, **writing, **storage).files
    for_truth: Keywords = {"overwrite": writing["overwrite"]}
    if truth is not None and hsiscale.plan(clean, truth, **for_truth, **storage).files[-1] == files[-1]:
        raise HsiscaleError(f"{truth} and {output} would share a file; give the truth another name")
    with showing():
        noisy = hsiscale.simulate(clean, noise, gaussian=gaussian, impulses=impulses, seed=seed)
        hsiscale.save(noisy, output, **writing, **storage)
        if truth is not None:
            hsiscale.save(clean, truth, **for_truth, **storage)
    _wrote(output, truth)


def demo(
    folder: Annotated[Path, typer.Argument(help="Where the files go, about 300 MB.")] = Path("demo"),
    overwrite: Annotated[bool, switch("--overwrite", "Replace the files of an earlier demo.")] = False,
) -> None:
    """Simulate a flight line, restore it, and show the result."""
    from hsiscale._cli.poster import save_poster

    line, _, truth, restored, picture, page = files = [str(folder / name) for name in _DEMO_FILES]
    if folder.is_file():
        raise HsiscaleError(f"{folder} is a file; give a folder for the demo")
    if not overwrite and (taken := [file for file in files if Path(file).exists()]):
        raise HsiscaleError(f"{taken[0]} already exists; pass --overwrite to replace it, or choose another folder")
    sizes: Keywords = dict(_DEMO_LINE)
    flags = (word for name, size in sizes.items() for word in (f"--{name}", size))
    _announce("simulate", line, "--truth", truth, "--noise", _DEMO_NOISE, *flags)
    simulate(line, truth=truth, noise=_DEMO_NOISE, **sizes, reading={}, writing={"overwrite": overwrite}, storage={})
    _announce("restore", line, restored, "--tile", _DEMO_TILE)
    print("(the very first run compiles the solver, which takes a little longer)", flush=True)
    restore(line, restored, tile=_DEMO_TILE, running={}, reading={}, writing={"overwrite": overwrite}, storage={})
    _announce("compare", truth, restored)
    with showing():
        before, after = (_formatted(hsiscale.compare(truth, cube)) for cube in (line, restored))
    print(table([("", *_SCORES), ("before", *before), ("after", *after)]))
    _announce("report", line, restored, page)
    noisy, clean = (hsiscale.open_cube(cube)[_PICTURED].compute() for cube in (line, restored))
    save_poster(noisy, clean, picture)
    with showing():
        hsiscale.report(line, restored, page, overwrite=overwrite)
    print(f"Before and after: {picture}\nOpen the report in a browser: {Path(page).absolute()}")


def _account(provenance: dict[str, Any]) -> list[tuple[str, str]]:
    """What was found and removed, unless the scene passed through."""
    if "noise" not in (found := provenance.get("survey", {})):
        return []
    noise = f"{found['noise']}; median SNR {found['median SNR']}; {found['rank']} spectral components stand above it"
    stripes = "; ".join(
        [found["stripes"], *([f"interference {found['interference']}"] if "interference" in found else [])]
    )
    rows = [("noise", noise), ("stripes", stripes)]
    rows.append(("defects", f"{found['dead elements']} dead elements; impulses in {found['impulses']}"))
    if (removed := provenance.get("removed")) is not None:
        rows.append(("removed", f"{removed:.2f} times what noise and stripes explain, in the median band"))
    return rows


def _announce(*words: object) -> None:
    print(f"\n$ hsiscale {shlex.join(map(str, words))}", flush=True)


def _wrote(*files: str | None) -> None:
    for file in filter(None, files):
        print(f"wrote {file}")


def _given(options: Keywords) -> list[str]:
    return [name for name, value in options.items() if value is not None and value is not False]


def _formatted(scores: Any) -> tuple[str, ...]:
    return f"{scores.mpsnr:.2f}", f"{scores.mssim:.4f}", f"{scores.ergas:.2f}", f"{scores.sam:.2f}"


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
