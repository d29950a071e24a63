import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from runs import noisy_cube, provenance_of, unchanged, write_line
from threadpoolctl import threadpool_info, threadpool_limits

import hsiscale
from hsiscale._engine.blas import single_threaded
from hsiscale._engine.restoration import restoration_of

TILES = {"tile": 24, "overlap": 6}


@pytest.fixture(scope="module")
def cube():
    return noisy_cube()


@pytest.fixture(scope="module")
def stats(cube):
    return hsiscale.survey(cube, stripes="none")


@pytest.fixture(scope="module")
def expected(cube):
    return hsiscale.restore(cube, **TILES).compute(scheduler="sync")


@given(st.integers(1, 30), st.integers(1, 30), st.integers(3, 24), st.data())
def test_an_identity_solver_returns_the_input(cube, stats, rows, columns, tile, data):
    part = cube[:, :rows, :columns].copy()
    part[:, rows // 2, columns // 2] = np.nan
    overlap = data.draw(st.none() | st.integers(0, tile - 1))
    xr.testing.assert_equal(hsiscale.restore(part, unchanged, tile, overlap, stats).compute(), part)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_scene_without_data_gives_no_warning_of_arithmetic(cube, stats):
    empty = cube[:, :1, :1] * np.nan
    xr.testing.assert_equal(hsiscale.restore(empty, unchanged, stats=stats).compute(), empty)


@pytest.mark.parametrize("chunks", [{"band": 1}, {"y": 7, "x": 19}, {"band": 5, "y": (59, 1)}])
def test_the_inputs_chunks_do_not_matter(cube, expected, chunks):
    xr.testing.assert_identical(hsiscale.restore(cube.chunk(chunks), **TILES).compute(), expected)


def test_a_dask_input_is_saved_with_fusion_switched_off(cube, expected, tmp_path):
    with dask.config.set({"optimization.fuse.active": False}):
        hsiscale.save(hsiscale.restore(cube.chunk(y=25), **TILES), tmp_path / "out.zarr")
    np.testing.assert_array_equal(hsiscale.open_cube(tmp_path / "out.zarr"), expected)


@pytest.mark.parametrize("order", list(permutations(("band", "y", "x")))[1:])
def test_the_order_of_the_dimensions_does_not_matter(cube, expected, order):
    xr.testing.assert_identical(hsiscale.restore(cube.transpose(*order), **TILES).compute(), expected.transpose(*order))


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_the_number_of_workers_does_not_matter(cube, expected, workers, tmp_path):
    with dask.config.set(num_workers=workers):
        hsiscale.save(hsiscale.restore(cube, **TILES), tmp_path / "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr")["cube"], expected)


@pytest.mark.parametrize("factor", [1e-4, 3000])
def test_scaling_the_input_scales_the_output(cube, expected, factor):
    np.testing.assert_allclose(hsiscale.restore(cube * factor, **TILES) / factor, expected, atol=1e-3)


def test_dimensions_coordinates_and_attributes_are_the_inputs(cube):
    own = (cube * 1000).astype("int16").swap_dims(band="wavelength").rename(y="lat", x="lon").rename("radiance")
    own = own.transpose("lon", "wavelength", "lat").assign_coords(lat=np.arange(60.0), day=3).assign_attrs(units="DN")
    own.encoding = {"dtype": "int16", "chunks": (1, 1, 1)}
    restored = hsiscale.restore(own, unchanged)
    assert restored.dtype == np.float32 and restored.chunks and "dtype" not in restored.encoding
    added = {name: restored.attrs[name] for name in ("provenance", "wavelength", "wavelength_units")}
    xr.testing.assert_identical(copy.deepcopy(restored).compute(), own.astype("f4").assign_attrs(added))


def test_nothing_but_the_survey_computes_until_asked(cube, stats):
    reads, solves = [], []
    lazy = cube.copy(data=cube.chunk(y=20).data.map_blocks(lambda block: reads.append(1) or block, meta=cube.data))

    def solver(tile, stats):
        solves.append(1)
        return tile

    hsiscale.restore(lazy, solver, **TILES)
    assert reads and not solves
    reads.clear()
    restored = hsiscale.restore(lazy, solver, stats=stats, **TILES)
    assert len(reads) <= 3  # the window by which the statistics know their scene
    reads.clear()
    repr(restored.mean("band"))
    assert not reads and not solves
    restored[:, :3, :3].compute()
    assert len(solves) == 1 and len(reads) < 3


def test_a_file_that_xarray_opened_without_dask_is_not_loaded(cube, stats, tmp_path):
    cube.to_netcdf(tmp_path / "cube.nc")
    with xr.open_dataarray(tmp_path / "cube.nc") as opened:
        np.testing.assert_array_equal(hsiscale.restore(opened, unchanged, stats=stats, **TILES), cube)
        assert not opened.variable._in_memory


def test_xarray_itself_can_write_the_result(cube, stats, tmp_path):
    restored = hsiscale.restore(cube.rename("cube"), unchanged, stats=stats, **TILES)
    restored.to_zarr(tmp_path / "out.zarr", zarr_format=2)
    restored.to_netcdf(tmp_path / "out.nc")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr")["cube"], cube)
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "out.nc"), cube)


def test_statistics_may_be_a_path(cube, stats, tmp_path):
    hsiscale.save(stats, tmp_path / "stats.npz")
    restored = hsiscale.restore(cube, stats=tmp_path / "stats.npz")
    np.testing.assert_array_equal(restoration_of(restored).solver.stats.noise, stats.noise)
    with pytest.raises(hsiscale.HsiscaleError, match="already exists"):
        hsiscale.save(stats, tmp_path / "stats.npz")


def test_tasks_use_one_blas_thread_and_give_the_rest_back(cube, stats):
    seen = set()

    def solver(tile, stats):
        seen.update(library["num_threads"] for library in threadpool_info())
        return tile

    with threadpool_limits(2):
        before = threadpool_info()
        hsiscale.restore(cube, solver, 40, stats=stats).compute()
        assert seen == {1} and threadpool_info() == before


def test_the_blas_limit_is_lifted_by_another_thread_than_set_it():
    def threads():
        return [library["num_threads"] for library in threadpool_info()]

    with threadpool_limits(2), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as last:
        before, held = threads(), single_threaded()
        first.submit(held.__enter__).result()
        during = threads()
        last.submit(held.__exit__, None, None, None).result()
        assert set(during) == {1} and threads() == before and 2 in before


def test_tiles_that_do_not_converge_are_counted_and_warned_of_once(tmp_path):
    cube = hsiscale.open_cube(write_line(tmp_path / "line.hdr"))
    out = tmp_path / "out.zarr"
    restored = hsiscale.restore(cube, "csswhtv", 30, 4, iterations=1)
    for compute, message in ((restored.compute, "at least one"), (lambda: hsiscale.save(restored, out), "6 of 6")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hsiscale.HsiscaleWarning)
            compute()
        [warning] = [str(one.message) for one in caught if one.category is hsiscale.HsiscaleWarning]
        assert message in warning
    assert provenance_of(out).items() >= {"tiles": 6, "unconverged_tiles": 6, "iterations": 1}.items()


def test_a_deferred_survey_reads_nothing_and_changes_nothing(cube, expected, tmp_path):
    reads = []
    lazy = cube.copy(data=cube.chunk(y=20).data.map_blocks(lambda block: reads.append(1) or block, meta=cube.data))
    deferred = hsiscale.restore(lazy, defer=True, **TILES)
    assert "from a survey" in str(hsiscale.plan(deferred, tmp_path / "out.zarr")) and not reads
    hsiscale.save(deferred, tmp_path / "out.zarr", save_stats=tmp_path / "a.npz", report=tmp_path / "a.html")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr")["cube"], expected)
    assert hsiscale.load_statistics(tmp_path / "a.npz").rank and "subspace-tv" in (tmp_path / "a.html").read_text()
    xr.testing.assert_equal(hsiscale.restore(cube, defer=True, **TILES).compute(), expected)
    xr.testing.assert_equal(pickle.loads(pickle.dumps(hsiscale.restore(cube, defer=True, **TILES))), expected)
