import itertools
import os
import runpy
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio
from marks import slow
from runs import only_error, provenance_of, snapshot, values_of, write_line

import hsiscale
from hsiscale._campaign import lines
from hsiscale._cli import main
from hsiscale._output import storing
from hsiscale._pipeline.run import Run

LEAST = 'inputs = "lines/*.hdr"\noutput = "restored/{name}.zarr"\n'


@pytest.fixture
def pipelines(pytestconfig):
    return pytestconfig.rootpath / "pipelines"


@pytest.fixture
def recipe(tmp_path):
    for seed, name in enumerate("ab"):
        write_line(tmp_path / "lines" / f"{name}.hdr", seed=seed)
    return tmp_path / "campaign.toml"


def statuses(capsys):
    return dict(row.split()[:2] for row in capsys.readouterr().out.splitlines()[1:])


def test_the_campaign_recipe_shares_statistics_survives_a_bad_line_and_skips_finished_ones(recipe, pipelines, capsys):
    folder = recipe.parent
    recipe.write_text((pipelines / "campaign.toml").read_text())
    write_line(folder / "lines" / "0.hdr").with_suffix(".img").write_bytes(b"cut short")
    assert main(["run", str(recipe)]) == 1
    assert statuses(capsys) == {"0.hdr": "failed", "a.hdr": "restored", "b.hdr": "restored"}
    first, second = (hsiscale.open_cube(folder / "lines" / name) for name in ("a.hdr", "b.hdr"))
    expected = hsiscale.restore(second, stats=hsiscale.survey(first))
    np.testing.assert_allclose(values_of(folder / "restored" / "b.zarr"), expected, atol=1e-5)
    assert (folder / "restored" / "b.html").exists()

    write_line(folder / "lines" / "0.hdr", seed=5)
    kept = [snapshot(folder / "restored" / "a.zarr"), (folder / "campaign.statistics.npz").read_bytes()]
    assert main(["run", str(recipe)]) == 0
    assert statuses(capsys) == {"0.hdr": "restored", "a.hdr": "skipped", "b.hdr": "skipped"}
    assert kept == [snapshot(folder / "restored" / "a.zarr"), (folder / "campaign.statistics.npz").read_bytes()]


def test_outputs_beside_the_inputs_are_not_taken_for_lines(recipe, capsys):
    recipe.write_text(
        'inputs = "lines/*.hdr"\noutput = "lines/{name}-clean.img"\nquality = true\ntile = 40\nparameters.strength = 2'
    )
    assert main(["run", str(recipe)]) == 0
    assert provenance_of(recipe.parent / "lines" / "b-clean.img")["parameters"]["strength"] == 2
    capsys.readouterr()
    assert main(["run", str(recipe)]) == 0
    assert statuses(capsys) == {"a.hdr": "skipped", "b.hdr": "skipped"}


def test_outputs_that_a_recursive_pattern_matches_are_not_taken_for_lines(recipe, capsys):
    recipe.write_text('inputs = "**/*.hdr"\noutput = "restored/{name}.img"')
    assert main(["run", str(recipe)]) == 0
    capsys.readouterr()
    assert main(["run", str(recipe)]) == 0
    assert statuses(capsys) == {"a.hdr": "skipped", "b.hdr": "skipped"}


@pytest.mark.parametrize(
    ("addition", "named"),
    [
        ("parameters.strength = 2", "parameters"),
        ('method = "csswhtv"', "method"),
        ("tile = 30", "tile or overlap"),
        ('bad_bands = "3"', "reading options"),
        ("flags = true", "output options"),
        ("shared_statistics = true", "statistics"),
        ("", "input"),
    ],
)
def test_an_output_that_is_out_of_date_is_neither_skipped_nor_replaced(recipe, capsys, addition, named):
    recipe.write_text(LEAST)
    assert main(["run", str(recipe)]) == 0
    kept = snapshot(recipe.parent / "restored")
    recipe.write_text(LEAST + addition)
    if not addition:
        write_line(recipe.parent / "lines" / "b.hdr", seed=7)
    capsys.readouterr()
    assert main(["run", str(recipe)]) == 1
    assert f"the {named} changed since it was made" in capsys.readouterr().out
    assert snapshot(recipe.parent / "restored") == kept


def test_a_copied_campaign_with_the_same_meaning_is_finished(recipe, tmp_path_factory, capsys):
    recipe.write_text(f"{LEAST}shared_statistics = true")
    assert main(["run", str(recipe)]) == 0
    copy = shutil.copytree(recipe.parent, tmp_path_factory.mktemp("far") / "away", copy_function=shutil.copy)
    (copy / recipe.name).write_text(f'{LEAST}shared_statistics = "lines/a.hdr"\nworkers = 1\nparameters.strength = 1')
    capsys.readouterr()
    assert main(["run", str(copy / recipe.name)]) == 0
    assert statuses(capsys) == {"a.hdr": "skipped", "b.hdr": "skipped"}


@pytest.mark.parametrize("change", ['shared_statistics = "lines/b.hdr"', 'shared_statistics = true\nbad_bands = "3"'])
def test_shared_statistics_follow_the_recipe(recipe, capsys, change):
    file = recipe.with_suffix(".statistics.npz")
    recipe.write_text(f"{LEAST}shared_statistics = true")
    assert main(["run", str(recipe)]) == 0
    first = hsiscale.load_statistics(file)
    recipe.write_text(LEAST + change)
    capsys.readouterr()
    assert main(["run", str(recipe)]) == 1
    assert f"changed since {file} was surveyed" in only_error(capsys)
    shutil.rmtree(recipe.parent / "restored")
    assert main(["run", str(recipe)]) == 0
    assert not np.array_equal(hsiscale.load_statistics(file).mean, first.mean)


@pytest.mark.slow
def test_a_deleted_line_is_made_again_with_its_report_but_a_foreign_page_is_kept(recipe, capsys):
    restored = recipe.parent / "restored"
    recipe.write_text(LEAST + 'report = "restored/{name}.html"')
    assert main(["run", str(recipe)]) == 0
    for name in "ab":
        shutil.rmtree(restored / f"{name}.zarr")
    (restored / "b.html").write_text("my notes")
    capsys.readouterr()
    assert main(["run", str(recipe)]) == 1
    assert statuses(capsys) == {"a.hdr": "restored", "b.hdr": "failed"}
    assert (restored / "b.html").read_text() == "my notes"


def test_an_interrupted_overwrite_goes_on_where_it_stopped(recipe, capsys, monkeypatch):
    recipe.write_text(LEAST)
    assert main(["run", str(recipe)]) == 0
    run = Run.execute

    def stopping(job):
        if job.destination.place.name == "b.zarr":
            raise KeyboardInterrupt
        return run(job)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "execute", stopping)
        assert main(["run", str(recipe), "--overwrite", "--workers", "1"]) == 130
    for first in ("skipped", "restored"):
        capsys.readouterr()
        assert main(["run", str(recipe), "--overwrite"]) == 0
        assert statuses(capsys) == {"a.hdr": first, "b.hdr": "restored"}


def test_a_dry_run_finds_a_line_that_the_statistics_do_not_fit(recipe, capsys):
    recipe.write_text(f"{LEAST}shared_statistics = true")
    assert main(["run", str(recipe)]) == 0
    write_line(recipe.parent / "lines" / "c.hdr", (12, 60, 44))
    capsys.readouterr()
    assert main(["run", str(recipe), "--dry-run"]) == 1
    assert statuses(capsys) == {"a.hdr": "skipped", "b.hdr": "skipped", "c.hdr": "failed"}


def test_a_dry_run_writes_nothing(recipe, capsys):
    recipe.write_text(f"{LEAST}shared_statistics = true")
    before = snapshot(recipe.parent)
    assert main(["run", str(recipe), "--dry-run"]) == 0
    assert statuses(capsys) == {"a.hdr": "planned", "b.hdr": "planned"}
    assert snapshot(recipe.parent) == before


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{LEAST}overlab = 4", "did you mean 'overlap'"),
        (f"{LEAST}[parameters]\nstrenght = 4", "did you mean 'strength'"),
        (f'{LEAST}tile = "big"', "whole number"),
        (f"{LEAST}tile = true", "whole number"),
        (f"{LEAST}version = 2\nnovelty = 1", "upgrade"),
        (f"{LEAST}tile =\n", "line 3"),
        (f'{LEAST}stats = "a.npz"\nshared_statistics = true', "keep one"),
        (f'{LEAST}shared_statistics = "lines/z.hdr"', "z.hdr"),
        (LEAST.replace("{name}", "all"), "{name}"),
        (LEAST.replace("lines", "elsewhere"), "no file matches"),
        ('inputs = "lines/*.hdr"', "no output"),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_a_bad_recipe_gets_one_line_before_any_work(recipe, capsys, text, cause, flags):
    recipe.write_text(text)
    before = snapshot(recipe.parent)
    assert main(["run", str(recipe), *flags]) == 1
    assert cause in only_error(capsys)
    assert snapshot(recipe.parent) == before


def test_the_index_script_writes_a_cog_of_the_clipped_box(tmp_path, pipelines):
    line, box = write_line(tmp_path / "line.hdr"), (500020, 3999750, 500200, 3999950)
    script = runpy.run_path(str(pipelines / "vegetation_index.py"))
    script["main"]([str(line), str(tmp_path / "ndvi.tif"), *map(str, box)])
    clean = hsiscale.restore(hsiscale.open_cube(line, bbox=box)).values
    with rasterio.open(tmp_path / "ndvi.tif") as image:
        assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert image.crs.to_epsg() == 32611 and tuple(image.bounds) == box
        np.testing.assert_allclose(image.read(1), (clean[12] - clean[6]) / (clean[12] + clean[6]), atol=1e-5)


def most_at_once(recipe, monkeypatch, wanted, **options):
    """Each line waits a little for others to join it."""
    execute, running, most, changed = Run.execute, [], [0], threading.Condition()

    def counted(run):
        with changed:
            running.append(run)
            most[0] = max(most[0], len(running))
            changed.notify_all()
            changed.wait_for(lambda: most[0] >= max(wanted, 2), 30 if wanted > 1 else 0.3)
        execute(run)
        running.remove(run)

    recipe.write_text(LEAST)
    write_line(recipe.parent / "lines" / "c.hdr", seed=2)
    monkeypatch.setattr(Run, "execute", counted)
    summary = hsiscale.run(recipe, **options)
    assert [line.status for line in summary.lines] == ["restored"] * 3
    for line in summary.lines:
        np.testing.assert_array_equal(values_of(line.output), hsiscale.restore(hsiscale.open_cube(line.input)))
    return most[0]


@pytest.mark.parametrize(
    ("options", "wanted"),
    [({"workers": 2}, 2), slow({"workers": 8}, 3), slow({"workers": 1}, 1), ({"memory": "502MB"}, 1)],
)
def test_as_many_lines_run_at_once_as_workers_and_memory_allow(recipe, monkeypatch, options, wanted):
    assert most_at_once(recipe, monkeypatch, wanted, **options) == wanted


def test_lines_wait_for_the_disk(recipe, monkeypatch):
    monkeypatch.setattr(lines, "free_disk", lambda path: 200_000)
    assert most_at_once(recipe, monkeypatch, 1, workers=4) == 1


def test_python_gets_a_summary_and_a_warning_for_a_failed_line(recipe):
    recipe.write_text(LEAST)
    (recipe.parent / "lines" / "a.img").write_bytes(b"cut short")
    with pytest.warns(hsiscale.HsiscaleWarning, match="a.hdr failed: .*truncated"):
        summary = hsiscale.run(str(recipe))
    assert [line.status for line in summary.lines] == ["failed", "restored"] and summary.failed == summary.lines[:1]
    assert str(summary).splitlines()[2].split()[:2] == ["b.hdr", "restored"]


def test_an_interruption_stops_every_line_and_each_resumes(recipe, monkeypatch, capsys):
    recipe.write_text(f"{LEAST}tile = 12\noverlap = 2\nworkers = 2")
    mark, calls = storing.mark_finished, itertools.count()

    def marking(*arguments):
        mark(*arguments)
        if next(calls) == 4:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(storing, "mark_finished", marking)
    assert main(["run", str(recipe)]) == 143
    assert not list((recipe.parent / "restored").glob("*.zarr"))
    assert main(["run", str(recipe)]) == 0
    assert next(calls) == 60 and statuses(capsys) == {"a.hdr": "restored", "b.hdr": "restored"}


def test_an_input_whose_name_looks_like_a_pattern_is_that_file(recipe):
    for name in ("line[1].hdr", "line1.hdr"):
        write_line(recipe.parent / name)
    recipe.write_text('inputs = "line[1].hdr"\noutput = "{name}.zarr"')
    assert [Path(line.input).name for line in hsiscale.run(recipe, dry_run=True).lines] == ["line[1].hdr"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_recipe_is_read_however_it_was_saved(recipe, encoding):
    recipe.write_bytes(LEAST.replace("restored", "Überflüge").replace("\n", "\r\n").encode(encoding))
    assert Path(hsiscale.run(recipe, dry_run=True).lines[0].output).parent.name == "Überflüge"
