import runpy

import numpy as np
import pytest
import rasterio
from runs import only_error, provenance_of, snapshot, values_of, write_line

import hsiscale
from hsiscale._cli import main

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
    recipe.write_text('inputs = "lines/*.hdr"\noutput = "lines/{name}-clean.img"\ntile = 40\nparameters.strength = 2')
    assert main(["run", str(recipe)]) == 0
    assert provenance_of(recipe.parent / "lines" / "b-clean.img")["parameters"]["strength"] == 2
    capsys.readouterr()
    assert main(["run", str(recipe)]) == 0
    assert statuses(capsys) == {"a.hdr": "skipped", "b.hdr": "skipped"}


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
def test_a_bad_recipe_gets_one_line_before_any_work(recipe, capsys, text, cause):
    recipe.write_text(text)
    before = snapshot(recipe.parent)
    assert main(["run", str(recipe)]) == 1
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
