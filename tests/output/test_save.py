import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from format_fixtures import counts, write_emit
from marks import slow
from runs import (
    SMALL_TILES,
    noisy_cube,
    only_error,
    provenance_of,
    restore_command,
    snapshot,
    unchanged,
    values_of,
    write_line,
)

import hsiscale
from hsiscale._cli import main
from hsiscale._models.base import Flag
from hsiscale._output import destination


@pytest.fixture
def line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_line(tmp_path / "line.hdr")


@pytest.mark.parametrize(
    "name", ["out.zarr", "out.tif", "out.img", "out.nc", "new/fol[d]er*/out.zarr", "a::b/o?t.zarr"]
)
def test_every_format_gets_the_same_values_place_and_provenance(line, name):
    assert restore_command(line, name, *SMALL_TILES) == 0
    source, saved = hsiscale.open_cube(line), hsiscale.open_cube(name)
    np.testing.assert_array_equal(saved, hsiscale.restore(source, tile=20, overlap=4))
    np.testing.assert_allclose(saved["wavelength"], source["wavelength"])
    assert (saved.rio.crs, saved.rio.transform()) == (source.rio.crs, source.rio.transform())
    assert provenance_of(name).items() >= {"method": "subspace-tv", "tile": 20, "overlap": 4, "tiles": 12}.items()
    assert not list(line.parent.rglob("*.partial"))


def test_the_recorded_command_repeats_the_run(line):
    restore_command(line, "a b.zarr", "--set", "strength=2", "--window", "5:50,0:40", "--workers", "1")
    first = values_of("a b.zarr")
    assert main([*shlex.split(provenance_of("a b.zarr")["command"])[1:], "--overwrite"]) == 0
    np.testing.assert_array_equal(values_of("a b.zarr"), first)
    assert first.shape == (16, 45, 40) and provenance_of("a b.zarr")["parameters"]["strength"] == 2


def test_diagnostics_are_written_beside_the_cube(tmp_path):
    cube = noisy_cube()
    cube[3, 15, 15] = np.nan  # in a corner that four tiles share
    cube[5, :, 30] = 0
    cube[:, 40:, :10] = np.nan
    out = tmp_path / "out.zarr"
    hsiscale.save(
        hsiscale.restore(cube.transpose("y", "x", "band"), tile=20, overlap=4), out, flags=True, residual=True
    )

    top, extras = xr.open_zarr(out), xr.open_zarr(out / "extras")
    np.testing.assert_allclose(top["noise"], 0.02, rtol=0.25)
    np.testing.assert_allclose(extras["residual"], cube.values - top["cube"].values, atol=1e-6)
    assert extras["flags"][3, 15, 15] == Flag.FILLED and (extras["flags"][5, :, 30] == Flag.DEAD).all()
    np.testing.assert_array_equal(extras["replaced"], (extras["flags"] != 0).sum("band"))
    np.testing.assert_array_equal(np.isnan(extras["removed"]), np.isnan(cube).all("band"))
    assert 0.6 < np.nanmedian(extras["removed"]) < 1.2
    assert np.argwhere(extras["dead"].values).tolist() == [[5, 30]]
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(out) as image:
        np.testing.assert_array_equal(image.read(), top["cube"])


def test_a_cube_computed_from_a_restoration_is_saved_as_it_is(line):
    restored = hsiscale.restore(hsiscale.open_cube(line), unchanged, 20)
    hsiscale.save(restored[2:, 5:40], "part.tif")
    np.testing.assert_array_equal(values_of("part.tif"), values_of(line)[2:, 5:40])
    assert provenance_of("part.tif")["tile"] == 20
    with pytest.raises(hsiscale.HsiscaleError, match="unchanged result"):
        hsiscale.save(restored[2:], "flagged.zarr", flags=True)


def test_statistics_saved_from_one_line_restore_another(line):
    other = write_line(line.with_name("other.hdr"), seed=1)
    assert restore_command(line, "a.zarr", "--save-stats", "a.npz") == 0
    assert restore_command(other, "b.zarr", "--stats", "a.npz") == 0
    np.testing.assert_array_equal(values_of("b.zarr"), hsiscale.restore(hsiscale.open_cube(other), stats="a.npz"))


def test_a_store_at_a_url_is_written_and_replaced(line):
    url, cube = f"memory://{line.parent.name}/out.zarr", hsiscale.open_cube(line)
    hsiscale.save(hsiscale.restore(cube, unchanged, 20), url)
    with pytest.raises(hsiscale.HsiscaleError, match="already exists"):
        hsiscale.save(cube, url)
    assert restore_command(line, url, "--overwrite") == 0
    np.testing.assert_array_equal(values_of(url), hsiscale.restore(cube))


def test_a_swath_is_restored_and_then_put_on_the_map(tmp_path):
    swath = hsiscale.open_cube(write_emit(tmp_path / "emit.nc", counts()))
    hsiscale.save(swath, tmp_path / "plain.zarr", ortho=True)
    hsiscale.save(hsiscale.restore(swath, unchanged, 3), tmp_path / "restored.zarr", ortho=True)
    plain, restored = (hsiscale.open_cube(tmp_path / name) for name in ("plain.zarr", "restored.zarr"))
    xr.testing.assert_equal(restored, plain)
    assert restored.shape != swath.shape


def test_a_store_is_not_written_into_its_input(line, capsys):
    hsiscale.save(hsiscale.open_cube(line), "in.zarr")
    assert restore_command("in.zarr", "in.zarr/cube/out.zarr") == 1
    assert "inside the input" in only_error(capsys)


BAD_INPUT = {
    "missing.hdr out.zarr": "no such file",
    "short.hdr out.zarr": "bytes",
    "notes.txt out.zarr": "unknown",
    "line.hdr out.png": "cannot tell the format",
    "line.hdr out.zarr --method subspace": "did you mean 'subspace-tv'",
    "line.hdr out.zarr --set strenght=2": "did you mean 'strength'",
    "line.hdr out.zarr --set strength": "NAME=VALUE",
    "line.hdr out.zarr --set strength=-1": "strength",
    "line.hdr out.zarr --tile 16 --overlap 16": "lower the overlap",
    "line.hdr out.zarr --tile 0": "at least 1",
    "line.hdr out.zarr --workers 0": "at least 1",
    "line.hdr out.zarr --memory lots": "such as 4GB",
    "line.hdr out.zarr --memory 10MB": "MB of memory and --memory allows 10 MB",
    "line.hdr out.zarr --stats notes.txt": "statistics",
    "line.hdr old.flags.tif --save-stats old.flags.flags.tif --flags": "named twice",
    "line.hdr old.tif": "--overwrite",
    "line.hdr out.zarr --report notes.txt": ".html",
    "line.hdr out.zarr --save-stats notes.txt": "--overwrite",
    "line.hdr out.zarr --save-stats line.hdr --overwrite": "named twice",
    "line.hdr line.hdr --overwrite": "would replace the input",
    "line.img line.bil --overwrite": "line.hdr",
    "line.hdr link.tif --overwrite": "would replace the input",
    "line.hdr mine.zarr --overwrite": "did not write",
    "line.hdr taken.zarr --overwrite": "in the way",
    "line.hdr notes.txt/out.zarr": "notes.txt is not a folder",
    "line.hdr out.zarr --report notes.txt/a.html": "notes.txt is not a folder",
    "line.hdr out.zarr --save-stats notes.txt/deep/a.npz": "notes.txt is not a folder",
    "line.hdr out.zarr --save-stats mine.zarr --overwrite": "is a folder",
    "line.hdr out.img --save-stats out.hdr": "named twice",
    "line.hdr out.zarr --report out.zarr.partial/a.html": "named twice",
    "line.hdr out.tif --report out.tif/a.html": "named twice",
    f"line.hdr {'long' * 62}.zarr": "too long",
    "line.hdr http://127.0.0.1/out.zarr": "only for reading",
    "line.hdr out.zarr --set tile=3": "not a parameter",
}


@pytest.mark.parametrize(("arguments", "cause"), BAD_INPUT.items())
@pytest.mark.parametrize("dry_run", [[], ["--dry-run"]])
def test_bad_input_gets_one_line_and_harms_nothing(line, tmp_path, capsys, arguments, cause, dry_run):
    write_line(tmp_path / "short.hdr").with_suffix(".img").write_bytes(b"too short")
    for name in ("notes.txt", "old.tif", "mine.zarr/thesis.txt", "taken.zarr.partial/thesis.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("precious")
    (tmp_path / "link.tif").hardlink_to(tmp_path / "line.img")
    before = snapshot(tmp_path)
    assert restore_command(*arguments.split(), *dry_run) == 1
    assert cause in only_error(capsys)
    assert snapshot(tmp_path) == before


def test_too_little_disk_is_refused_with_both_numbers(line, capsys, monkeypatch):
    monkeypatch.setattr(destination, "free_disk", lambda path: 100_000)
    assert restore_command(line, "out.zarr") == 1
    assert "needs up to 169 kB of disk and 100 kB are free" in only_error(capsys)


def test_a_dry_run_prints_the_plan_and_writes_nothing(line, capsys):
    before = snapshot(line.parent)
    assert restore_command(line, "new/out.zarr", *SMALL_TILES, "--workers", "3", "--memory", "1GB", "--dry-run") == 0
    printed = dict(row.split(maxsplit=1) for row in capsys.readouterr().out.splitlines())
    assert printed["tiles"].startswith("12,") and printed["workers"].startswith("3,") and "1GB" in printed["memory"]
    assert snapshot(line.parent) == before


@pytest.mark.parametrize("name", [slow("enmap_potsdam_mosaic.tif"), "ang20160910t185702_2rdn_img"])
def test_real_products_keep_their_place_wavelengths_and_gaps(shared, tmp_path, name):
    source = hsiscale.open_cube(shared / "products" / name)
    assert restore_command(shared / "products" / name, tmp_path / "out.zarr", "--tile", "100") == 0
    saved = xr.open_zarr(tmp_path / "out.zarr")["cube"]
    assert saved.rio.crs == source.rio.crs and saved.rio.transform().almost_equals(source.rio.transform())
    np.testing.assert_array_equal(saved["wavelength"], source["wavelength"])
    gaps = np.isnan(source.values)
    np.testing.assert_array_equal(np.isnan(saved), gaps.all(0) | gaps.all((1, 2), keepdims=True))


def test_messages_in_python_name_keywords(line):
    cube = hsiscale.open_cube(line)
    hsiscale.save(cube, "out.tif")
    with pytest.raises(hsiscale.HsiscaleError, match="pass `overwrite=True` to"):
        hsiscale.save(cube, "out.tif")
    package = Path(hsiscale.__file__).parent
    outside_the_commands = (file for file in package.rglob("*.py") if file.parent.name != "_cli")
    assert not [file for file in outside_the_commands if re.search(r"[ (]--[a-z]{3}", file.read_text())]


def test_saving_changes_no_setting_of_the_process(line):
    script = """
import hsiscale, dask, numcodecs.blosc, pkgutil, sys, warnings
import zarr
numcodecs.blosc.use_threads = None
from hsiscale import open_cube, restore, save
def settings():
    ours = [rule for rule in warnings.filters if "Georef" in rule[2].__name__ or "Zarr" in str(rule[1])]
    return numcodecs.blosc.use_threads, ours, dask.config.get("scheduler", None), dask.config.get("num_workers", None)
save(restore(open_cube("line.hdr").drop_vars("spatial_ref"), lambda tile, _: tile), "out.tif", workers=2)
assert settings() == (None, [], None, None), settings()
assert pkgutil.get_data("xarray", "__init__.py") and not any("hsiscale" in repr(hook) for hook in sys.meta_path[:1])
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_folder_whose_name_only_begins_like_the_input_is_no_clash(line):
    hsiscale.save(hsiscale.open_cube(line), "in.zarr")
    hsiscale.save(hsiscale.open_cube("in.zarr"), "in.zarr2/out.zarr")
    Path("alias").symlink_to("in.zarr")
    with pytest.raises(hsiscale.HsiscaleError, match="inside the input"):
        hsiscale.save(hsiscale.open_cube("in.zarr"), "in.zarr2/../alias/out.tif")
