import os
import pickle
import signal
import socket
import time
from itertools import pairwise

import dask
import distributed
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed.comm import tcp
from marks import slow
from runs import (
    SMALL_TILES,
    loopback_cluster,
    noisy_cube,
    only_error,
    provenance_of,
    restore_command,
    values_of,
    write_line,
)

import hsiscale
from hsiscale import _tiling
from hsiscale._cli import main
from hsiscale._engine import cluster, memory, tiles
from hsiscale._engine.windows import WindowReader, map_windows
from hsiscale._io import source
from hsiscale._io.location import Location
from hsiscale._output import workspace
from hsiscale._progress import reporting


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with loopback_cluster(tmp_path_factory.mktemp("cluster")) as address:
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


@pytest.fixture
def client(address):
    with distributed.Client(address) as client:
        yield client


@pytest.fixture
def line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_line(tmp_path / "lines" / "line.hdr")


def restored_here(line, **options):
    with dask.config.set(scheduler="threads"):
        return hsiscale.restore(hsiscale.open_cube(line), **options).values


@pytest.mark.parametrize("output", ["out.zarr", "out.tif", slow("out.nc"), slow("out.img")])
def test_a_cluster_gives_the_same_values(address, line, output):
    assert restore_command("lines/line.hdr", output, *SMALL_TILES, "--scheduler", address) == 0
    np.testing.assert_array_equal(values_of(output), restored_here(line, tile=20, overlap=4))


def test_the_cluster_recipe_runs(address, line, tmp_path, pytestconfig):
    recipe = tmp_path / "cluster.toml"
    recipe.write_text((pytestconfig.rootpath / "pipelines" / "cluster.toml").read_text())
    assert main(["run", str(recipe), "--scheduler", address]) == 0
    np.testing.assert_array_equal(values_of("restored/line.zarr"), restored_here(line))


def test_an_array_persisted_on_the_cluster_is_restored(client, line):
    persisted = hsiscale.open_cube(line).chunk(y=25).persist()
    hsiscale.save(hsiscale.restore(persisted, tile=20), "out.zarr")
    np.testing.assert_array_equal(values_of("out.zarr"), restored_here(line, tile=20))


@pytest.mark.filterwarnings("ignore:.*limit of iterations")
@pytest.mark.slow
def test_measurements_are_rebuilt_on_the_cluster(address, line):
    hsiscale.sense(hsiscale.open_cube(line), "m.zarr", 0.3, block=8)
    rebuild = ["reconstruct", "m.zarr", "--tile", "32", "--set", "iterations=5"]
    assert main([*rebuild, "there.zarr", "--scheduler", address]) == main([*rebuild, "here.zarr"]) == 0
    np.testing.assert_array_equal(values_of("there.zarr"), values_of("here.zarr"))


def workers_of(stream, name):
    return {task["worker"] for task in stream.data if key_split(task["key"]) == name}


@pytest.mark.parametrize("name", ["out.tif", "cog.tif", "out.nc", "out.img", "out.bsq", "out.zarr"])
def test_an_export_is_spread_over_the_workers(client, tmp_path, monkeypatch, name):
    cube = hsiscale.open_cube(write_line(tmp_path / "line.hdr", (8, 140, 150)))
    monkeypatch.setattr(source, "_CHUNK_VOXELS", 500 if name == "out.bsq" else 20_000)  # 500: parts of rows
    with distributed.get_task_stream(client) as stream:
        hsiscale.save(cube, tmp_path / name, cog=name == "cog.tif")
    assert len(workers_of(stream, "writing")) == 2
    np.testing.assert_array_equal(values_of(tmp_path / name), noisy_cube((8, 140, 150)))


def test_the_store_behind_an_export_is_deleted_by_the_workers(client, line, monkeypatch):
    monkeypatch.setattr(workspace, "_DELETIONS_IN_A_TASK", 4)
    remove, left = Location.remove, []

    def watched(place):
        left.extend([place.files()] if place.name == "staged.zarr" and place.exists() else [])
        remove(place)

    monkeypatch.setattr(Location, "remove", watched)
    hsiscale.save(hsiscale.restore(hsiscale.open_cube(line)), "out.tif")
    assert left == [[]] and Location("out.tif").exists() and not Location("out.tif.partial").exists()


def test_a_replaced_store_is_deleted_by_the_workers(client, line, monkeypatch):
    monkeypatch.setattr(workspace, "_DELETIONS_IN_A_TASK", 2)
    remove, left, cube = Location.remove, [], hsiscale.open_cube(line)

    def watched(place):
        left.extend([place.files()] if place.name.startswith("old-") else [])
        remove(place)

    hsiscale.save(cube + 1, "out.zarr")
    monkeypatch.setattr(Location, "remove", watched)
    hsiscale.save(cube, "out.zarr", overwrite=True)
    assert left == [[]] and not Location("out.zarr.partial").exists()
    np.testing.assert_array_equal(values_of("out.zarr"), cube)


@pytest.fixture(scope="module")
def large():
    """Larger than the survey's sample. Band 10 is clipped but for garbage, so the first fit ends without it."""
    cube, random = noisy_cube((24, 200, 200)), np.random.default_rng(0)
    cube += random.normal(0, 0.02, (24, 1, 200)) + random.normal(0, 0.01, (24, 200, 1))
    cube[10] = 2
    cube[:, 30:35, 30:35] = random.uniform(0, 1.9, (24, 5, 5))
    with dask.config.set(scheduler="threads"):
        return cube, hsiscale.survey(cube, saturation=2)


@pytest.mark.parametrize(("limit", "workers"), [(None, 2), (1, 0)])
def test_the_fit_is_spread_by_swath_where_memory_allows_and_gives_the_same_bits(client, large, limit, workers):
    cube, here = large
    with distributed.get_task_stream(client) as stream, cluster.using(cluster.Cluster(client, limit)):
        stats = hsiscale.survey(cube, saturation=2)
    assert len(workers_of(stream, "fitting-project")) == workers
    assert sum(key_split(task["key"]) == "fitting" for task in stream.data) >= 2  # the first fit, and the second
    assert {task["status"] for task in stream.data} == {"OK"}
    assert list(np.flatnonzero(~stats.active)) == [10] and stats.line_offset is not None
    np.testing.assert_equal(stats.arrays(), here.arrays())


def test_a_persisted_array_is_sensed_on_the_workers(client, tmp_path):
    cube = noisy_cube((8, 260, 140))
    with distributed.get_task_stream(client) as stream:
        hsiscale.sense(cube.chunk(y=100).persist(), tmp_path / "there.zarr", 0.3, block=8)
    hsiscale.sense(cube, tmp_path / "here.zarr", 0.3, block=8)
    assert workers_of(stream, "sensing")
    for name in ("measurements", "mean", "deviation"):
        np.testing.assert_array_equal(*(zarr.open(tmp_path / at / name)[:] for at in ("there.zarr", "here.zarr")))


def test_a_few_tiles_do_not_all_go_to_the_worker_that_has_the_statistics(client, line):
    restored = hsiscale.restore(hsiscale.open_cube(line), lambda tile, _: __import__("time").sleep(0.2) or tile, 50)
    with distributed.get_task_stream(client) as stream:
        hsiscale.save(restored, "out.zarr")
    assert provenance_of("out.zarr")["tiles"] == len(workers_of(stream, "solve")) == 2


def test_small_runs_take_turns_on_the_workers(client, line):
    reader, windows = WindowReader(hsiscale.open_cube(line)), [np.s_[0:1, 0:1]] * 3
    processes = [pid for _ in range(2) for pid in map_windows("", lambda *_: os.getpid(), [reader], windows)]
    assert processes[0] != processes[1] and processes == processes[:2] * 3


def test_a_worker_is_dealt_steps_for_each_of_its_threads_up_to_the_limit():
    assert cluster._lanes({"b": 3, "a": 1}, None) == ["a", "b", "b", "b"]
    assert cluster._lanes({"b": 3, "a": 1}, 2) == ["a", "b", "b"]


def test_a_worker_too_small_for_the_survey_is_refused_with_both_numbers(client, line, monkeypatch):
    monkeypatch.setattr(memory, "PROCESS_BYTES", 3e9)
    with pytest.raises(
        hsiscale.HsiscaleError, match=r"needs at least 3\.\d+ GB of memory and a worker is allowed 3 GB"
    ):
        hsiscale.survey(hsiscale.open_cube(line))


def test_a_limit_of_tasks_is_for_each_worker(client, line):
    with cluster.using(cluster.Cluster(client, limit=1)):
        reader, windows = WindowReader(hsiscale.open_cube(line)), [np.s_[0:1, 0:1]] * 6
        processes = map_windows("", lambda *_: os.getpid(), [reader], windows)
    assert processes[0] != processes[1] and processes == processes[:2] * 3


def test_an_adaptive_cluster_starts_from_no_worker_and_keeps_to_a_limit_of_tasks(line):
    options = {
        "threads_per_worker": 3,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(n_workers=0, **options) as pool, distributed.Client(pool):
        pool.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        restored = hsiscale.restore(hsiscale.open_cube(line), tile=30)
        with cluster.using(cluster.current().limited(1)):
            hsiscale.save(restored, "out.zarr")
            reader, windows = WindowReader(hsiscale.open_cube(line)), [np.s_[0:1, 0:1]] * 4
            times = map_windows("", lambda *_: (time.time(), time.sleep(0.05), time.time())[::2], [reader], windows)
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(times))
    np.testing.assert_array_equal(values_of("out.zarr"), restored_here(line, tile=30))


def test_scores_and_the_report_are_computed_on_the_cluster(client, line, tmp_path):
    cube = hsiscale.open_cube(line)
    assert hsiscale.compare(cube, cube + 0.1, peak=1).mpsnr == pytest.approx(20, abs=1e-3)
    hsiscale.report(cube, cube + 0.1, "page.html")
    assert "The level moved" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_run_on_a_cluster_writes_its_report(address, line, tmp_path):
    assert restore_command(line, "out.zarr", *SMALL_TILES, "--scheduler", address, "--report", "page.html") == 0
    assert "every restored band" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_no_cube_data_passes_the_client_and_the_statistics_go_once(client, tmp_path, monkeypatch):
    cube = hsiscale.open_cube(write_line(tmp_path / "line.hdr", (60, 120, 240)))
    stats = hsiscale.survey(cube)
    traffic, to_frames, from_frames = [], tcp.to_frames, tcp.from_frames

    async def sending(*arguments, **options):
        frames = await to_frames(*arguments, **options)
        traffic.append(b"".join(frames))
        return frames

    async def receiving(frames, **options):
        traffic.append(b"".join(frames))
        return await from_frames(frames, **options)

    monkeypatch.setattr(tcp, "to_frames", sending)
    monkeypatch.setattr(tcp, "from_frames", receiving)
    monkeypatch.setattr(_tiling, "PANEL_CHUNKS", 2)
    hsiscale.save(hsiscale.restore(cube, tile=70, stats=stats), tmp_path / "out.zarr")
    assert sum(map(len, traffic)) < len(pickle.dumps(stats)) + cube.nbytes / 50
    assert sum(message.count(stats.noise.tobytes()) for message in traffic) == 1


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        ("sys.modules['hsiscale'] = None", "cannot import hsiscale"),
        ("sys.modules['hsiscale'] = types.SimpleNamespace(__version__='0.0.1')", "has hsiscale 0.0.1"),
    ],
)
def test_an_unfit_worker_is_reported_before_the_run(address, client, line, capsys, spoil, told):
    worker = min(client.nthreads())
    client.run(exec, f"import sys, types, hsiscale; sys.kept = hsiscale; {spoil}", {}, workers=[worker])
    try:
        assert restore_command(line, "out.zarr", "--scheduler", address) == 1
    finally:
        client.run(exec, "import sys; sys.modules['hsiscale'] = sys.kept", {}, workers=[worker])
    assert f"worker {worker} {told}" in only_error(capsys)
    assert not list(line.parent.parent.glob("out*"))


def test_workers_that_cannot_see_the_input_are_reported(client, line):
    cube = hsiscale.open_cube(line)
    line.with_suffix(".img").unlink()
    with pytest.raises(hsiscale.HsiscaleError, match=r"worker .* cannot read the input"):
        hsiscale.restore(cube)


def test_workers_that_cannot_see_the_output_are_reported(address, line, capsys):
    assert restore_command(line, "memory://only-here/out.zarr", "--scheduler", address) == 1
    assert "cannot write beside the output" in only_error(capsys)


def test_a_failing_tile_is_named(client, line):
    restored = hsiscale.restore(hsiscale.open_cube(line), lambda tile, stats: 1 / 0, tile=100)
    with pytest.raises(hsiscale.HsiscaleError, match=r"rows 0:60, columns 0:44 failed \(ZeroDivisionError"):
        hsiscale.save(restored, "out.zarr")


def test_a_scheduler_that_has_gone_is_reported(line, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert restore_command(line, "out.zarr", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}") == 1
    assert "no dask scheduler answers" in only_error(capsys)


def test_a_worker_killed_in_mid_run_changes_nothing(client, line):
    """Late, since the cluster is one worker short afterwards."""
    victims = [max(client.run(os.getpid).values())]

    def kill_one(stage, done, total):
        if stage == "restoring" and done > total / 4 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    with reporting(kill_one):
        hsiscale.save(hsiscale.restore(hsiscale.open_cube(line), tile=12, overlap=3), "out.zarr")
    assert len(client.nthreads()) == 1
    np.testing.assert_array_equal(values_of("out.zarr"), restored_here(line, tile=12, overlap=3))


def test_a_run_that_loses_its_last_worker_says_so_and_keeps_its_work(address, line, capsys, monkeypatch):
    """Last, since the cluster has no worker afterwards."""
    with distributed.Client(address) as client:
        victims = list(client.run(os.getpid).values())

    def kill_all(stage, done, total):
        while done and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(tiles, "advance", kill_all)
    monkeypatch.setattr(cluster, "_SECONDS_BETWEEN_LOOKS", 0.1)
    monkeypatch.setattr(cluster, "_LOOKS_FOR_A_WORKER", 3)
    monkeypatch.setattr(cluster, "_LOOKS_UNTIL_A_WARNING", 1)
    small = ("--tile", "8", "--overlap", "2")
    assert restore_command(line, "out.zarr", *small, "--scheduler", address) == 1
    told = capsys.readouterr().err
    assert "has no worker; waiting" in told and "finished work is kept" in told and "Traceback" not in told
    assert restore_command(line, "out.zarr", *small) == 0
    np.testing.assert_array_equal(values_of("out.zarr"), restored_here(line, tile=8, overlap=2))
