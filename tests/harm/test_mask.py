import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from mixtures import SIGMA, labelled, mixture, noisy, restored, striped, surveyed
from rasterio.crs import CRS

import hsiscale
from hsiscale._cli import main
from hsiscale._cube.georeference import georeferenced
from hsiscale._models.registry import METHODS

PLAIN = striped(noisy(mixture(72, 60, 30)))
Y, X = np.indices((72, 60))
MASK = np.hypot(Y - 30, X - 25) < 14
CLOUDY = np.where(MASK, noisy(np.full(PLAIN.shape, 0.9), 5 * SIGMA, seed=3), PLAIN)
CLOUDY[4, 30, 25:28] = np.nan, np.inf, 1e30
GRID = Affine(30, 0, 400_000, 0, -30, 5_800_000)
MAPPED = georeferenced(labelled(CLOUDY), CRS.from_epsg(32633), GRID)
EXPECTED = {}


def expected(method="subspace-tv"):
    if method not in EXPECTED:
        EXPECTED[method] = np.where(MASK, CLOUDY, restored(np.where(MASK, np.nan, PLAIN), method=method, tile=40))
    return EXPECTED[method]


def write_raster(path, values=MASK, transform=GRID, **profile):
    size = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": "uint8"}
    with rasterio.open(path, "w", crs="EPSG:32633", transform=transform, **size, **profile) as file:
        file.write(values.astype("u1"), 1)
    return path


@pytest.mark.parametrize("method", METHODS)
def test_masked_pixels_affect_nothing_and_come_back_as_they_were(method):
    np.testing.assert_array_equal(restored(CLOUDY, method=method, mask=MASK, tile=40), expected(method))


def test_the_survey_takes_it():
    np.testing.assert_array_equal(surveyed(CLOUDY, mask=MASK).noise, surveyed(np.where(MASK, np.nan, PLAIN)).noise)


def saved_array(folder):
    np.save(folder / "mask.npy", MASK)
    return folder / "mask.npy"


FORMS = {
    "numbers": lambda folder: MASK * 255,
    "lists": lambda folder: MASK.tolist(),
    "transposed": lambda folder: xr.DataArray(MASK.T, dims=("x", "y")),
    "lazy, from the cube": lambda folder: MAPPED.chunk(y=25, x=33)[0].copy(data=MASK).chunk(y=20) & True,
    "npy": saved_array,
    "GeoTIFF": lambda folder: write_raster(folder / "mask.tif"),
    "nodata 0": lambda folder: write_raster(folder / "mask.tif", nodata=0),
    "ENVI": lambda folder: str(write_raster(folder / "mask.img", driver="ENVI")),
    "PNG": lambda folder: write_raster(folder / "mask.png", driver="PNG"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_mask_may_come_in_any_form(form, tmp_path):
    result = hsiscale.restore(MAPPED.transpose("x", "band", "y"), mask=FORMS[form](tmp_path), tile=40)
    np.testing.assert_array_equal(result.transpose("band", "y", "x"), expected())


def test_a_mask_over_everything_leaves_everything():
    with pytest.warns(hsiscale.HsiscaleWarning, match="unchanged"):
        np.testing.assert_array_equal(restored(PLAIN, mask=np.ones((72, 60), bool)), PLAIN)


def test_a_lost_column_is_not_bridged_under_it():
    cube = PLAIN.copy()
    cube[:, :, 40] = 0
    result = restored(cube, mask=(X == 40) & (Y < 20))
    assert not result[:, :20, 40].any() and result[:, 20:, 40].all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda folder: MASK.T, r"\(60, 72\) and the cube \(72, 60\)"),
        (lambda folder: write_raster(folder / "m.tif", MASK[:50]), r"\(50, 60\) and the cube \(72, 60\)"),
        (lambda folder: write_raster(folder / "m.tif", transform=Affine(30, 0, 0, 0, -30, 0)), "lies elsewhere"),
        (lambda folder: MAPPED[0, ::-1] > 0.8, "lies elsewhere"),
        (lambda folder: CLOUDY > 0.8, "one value for each pixel"),
        (lambda folder: np.full((72, 60), "cloud"), "give true or 1"),
        (lambda folder: folder / "missing.tif", "missing.tif"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(make, message, tmp_path):
    with pytest.raises(hsiscale.HsiscaleError, match=message):
        hsiscale.restore(MAPPED, mask=make(tmp_path))


def test_the_command_crops_it_with_the_scene_and_never_overwrites_it(tmp_path, capsys):
    scene, out, mask = str(tmp_path / "in.tif"), str(tmp_path / "out.zarr"), str(write_raster(tmp_path / "mask.tif"))
    hsiscale.save(MAPPED, scene)
    assert main(["restore", scene, out, "--mask", mask, "--window", "10:60,5:50"]) == 0
    result, window = hsiscale.open_cube(out), np.s_[10:60, 5:50]
    np.testing.assert_array_equal(result[0].to_numpy() == CLOUDY[0][window], MASK[window])
    assert json.loads(result.attrs["provenance"])["mask"] == mask
    assert main(["restore", scene, mask, "--mask", mask, "--overwrite"]) == 1
    assert "would replace the input" in capsys.readouterr().err


def test_each_line_of_a_campaign_has_its_own_and_a_change_is_noticed(tmp_path, capsys):
    hsiscale.save(MAPPED, tmp_path / "a.tif")
    write_raster(tmp_path / "a-clouds.tif")
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('inputs = "*.tif"\noutput = "out/{name}.zarr"\nmask = "{name}-clouds.tif"\ntile = 40\n')
    assert main(["run", str(recipe)]) == 0
    np.testing.assert_array_equal(hsiscale.open_cube(tmp_path / "out" / "a.zarr")[:4], expected()[:4])
    assert main(["run", str(recipe)]) == 0
    write_raster(tmp_path / "a-clouds.tif", ~MASK)
    assert main(["run", str(recipe)]) == 1
    assert "changed since it was made" in capsys.readouterr().out
