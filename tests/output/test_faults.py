import errno
import fcntl
import os
import resource
import signal
import subprocess
import sys
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from marks import slow
from runs import SMALL_TILES, noisy_cube, only_error, restore_command, snapshot, unchanged, values_of, write_line

import hsiscale
from hsiscale._cli import main
from hsiscale._io import location
from hsiscale._io.location import Location
from hsiscale._io.source import FileSource
from hsiscale._io.zarr.writing import ZarrOutput
from hsiscale._output import storing, workspace
from hsiscale._pipeline import run
from hsiscale._pipeline.denoising import Denoising

COMMAND = ("line.hdr", "out.zarr", *SMALL_TILES)
SIGNALLED = """
import itertools, os, sys
from hsiscale._cli import main
from hsiscale._io.zarr.writing import ZarrOutput

write, calls = ZarrOutput.write, itertools.count()

def signalling(*arguments):
    if next(calls) == 10:
        os.kill(os.getpid(), int(sys.argv[1]))
    write(*arguments)

ZarrOutput.write = signalling
sys.exit(main(["restore", *sys.argv[2:]]))
"""


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    line = write_line(tmp_path_factory.mktemp("whole") / "line.hdr")
    assert restore_command(line, line.with_name("out.zarr"), *SMALL_TILES) == 0
    return values_of(line.with_name("out.zarr"))


@pytest.fixture(autouse=True)
def line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(location, "_PAUSES", (0, 0, 0))
    return write_line(tmp_path / "line.hdr")


def progress_of(path):
    return workspace.progress_of(Location.of(path))


def fail(monkeypatch, owner, name, error, when):
    """Make the calls whose number `when` picks raise the error."""
    original, calls = getattr(owner, name), count()

    def failing(*arguments):
        if when(next(calls)):
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


def fill_the_disk(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        fail(patch, ZarrOutput, "write", OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), lambda call: call >= 13)
        assert restore_command(*arguments) == 1


def assert_resumes(monkeypatch, capsys, expected):
    done = int(progress_of("out.zarr").split()[2])
    assert 0 < done < 12
    with pytest.raises(hsiscale.HsiscaleError, match="unfinished"):
        hsiscale.open_cube("out.zarr")
    assert main(["info", "out.zarr"]) == 0
    assert f"{done} of 12 chunks" in capsys.readouterr().out

    written, mark = [], storing.mark_finished
    monkeypatch.setattr(storing, "mark_finished", lambda *arguments: written.append(mark(*arguments)))
    monkeypatch.delattr(Denoising, "survey")
    assert restore_command(*COMMAND, "--workers", "3") == 0
    assert len(written) == 12 - done
    np.testing.assert_array_equal(values_of("out.zarr"), expected)
    assert sorted(path.name for path in Path().iterdir()) == ["line.hdr", "line.img", "out.zarr"]


@pytest.mark.parametrize(
    ("sent", "code"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130), slow(signal.SIGTERM, 143)]
)
def test_a_signalled_run_resumes(monkeypatch, capsys, expected, sent, code):
    command = [sys.executable, "-c", SIGNALLED, str(int(sent)), *COMMAND, "--workers", "2"]
    ended = subprocess.run(
        command, capture_output=True, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    assert ended.returncode == code and "Traceback" not in ended.stderr
    assert sent == signal.SIGKILL or "again to resume" in ended.stderr
    assert_resumes(monkeypatch, capsys, expected)


def test_a_run_that_filled_the_disk_resumes(monkeypatch, capsys, expected):
    fill_the_disk(*COMMAND)
    assert "make room" in only_error(capsys)
    assert_resumes(monkeypatch, capsys, expected)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("--set strength=2", "parameters"),
        ("--tile 24", "tile or overlap"),
        ("--method csswhtv", "method"),
        ("--bad-bands 3", "input"),
        ("--flags", "diagnostics"),
        ("--stats other.npz", "statistics"),
        ("", "input"),
    ],
)
def test_a_changed_run_is_not_resumed(line, capsys, change, named):
    fill_the_disk(*COMMAND)
    if not change:
        write_line(line, seed=1)
    if "--stats" in change:
        hsiscale.save(hsiscale.survey(hsiscale.open_cube(line)[:, 10:]), "other.npz")
    capsys.readouterr()
    progress = progress_of("out.zarr")
    for dry_run in (["--dry-run"], []):
        assert restore_command(*COMMAND, *change.split(), *dry_run) == 1
        assert f"{named} changed" in only_error(capsys)
    assert progress_of("out.zarr") == progress


@pytest.mark.slow
def test_a_resumed_run_that_lacks_the_memory_for_its_tile_can_start_afresh(line, capsys):
    write_line(line, (100, 300, 300))
    hsiscale.save(hsiscale.survey(hsiscale.open_cube(line)[:, :20]), "stats.npz")
    command = ("line.hdr", "out.zarr", "--stats", "stats.npz", "--workers", "1")
    with pytest.MonkeyPatch.context() as patch:
        fail(patch, storing, "mark_finished", KeyboardInterrupt(), lambda call: call == 1)
        assert restore_command(*command) == 130
    capsys.readouterr()
    assert restore_command(*command, "--memory", "540MB") == 1
    assert "pass --overwrite to give up the unfinished run" in only_error(capsys)
    assert restore_command(*command, "--memory", "540MB", "--overwrite") == 0


@pytest.mark.parametrize("source", ["line.hdr", "line.zarr"])
def test_an_input_that_changes_in_mid_run_gives_no_output(monkeypatch, capsys, source):
    mark = storing.mark_finished

    def rewrite(seed):
        hsiscale.save(noisy_cube(seed=seed), source, overwrite=True)

    def rewriting(attempt, index, outcome):
        if index == (1, 1):
            rewrite(1)
        mark(attempt, index, outcome)

    rewrite(0)
    with monkeypatch.context() as patch:
        patch.setattr(storing, "mark_finished", rewriting)
        assert restore_command(source, "out.zarr", *SMALL_TILES, "--workers", "1") == 1
    assert "changed while it was being read" in only_error(capsys)
    assert not list(Path().glob("out*"))


def test_a_cube_whose_file_changed_is_saved_only_if_it_was_loaded(line):
    lazy, loaded = hsiscale.open_cube(line), hsiscale.open_cube(line).load()
    write_line(line, (16, 70, 44), seed=1)
    with pytest.raises(hsiscale.HsiscaleError, match="changed since it was opened"):
        hsiscale.save(lazy, "out.zarr")
    hsiscale.save(loaded, "out.zarr")
    np.testing.assert_array_equal(values_of("out.zarr"), noisy_cube())


def test_a_file_that_appears_at_the_output_in_mid_run_is_kept(monkeypatch, capsys, expected):
    command, export = ("line.hdr", "out.tif", *SMALL_TILES), run.export
    with monkeypatch.context() as patch:
        patch.setattr(run, "export", lambda *given: (Path("out.tif").write_text("theirs"), export(*given)))
        assert restore_command(*command) == 1
    assert "already exists" in only_error(capsys)
    assert Path("out.tif").read_text() == "theirs"
    monkeypatch.delattr(storing, "mark_finished")
    assert restore_command(*command, "--overwrite") == 0
    np.testing.assert_array_equal(values_of("out.tif"), expected)


def test_an_envi_output_is_one_by_either_of_its_names(monkeypatch):
    fail(monkeypatch, storing, "mark_finished", KeyboardInterrupt(), lambda call: call == 5)
    assert restore_command("line.hdr", "out.img", *SMALL_TILES) == 130
    assert progress_of("out.hdr") == progress_of("out.img") is not None
    with pytest.raises(hsiscale.HsiscaleError, match="unfinished"):
        hsiscale.open_cube("out.hdr")
    assert restore_command("line.hdr", "out.hdr", *SMALL_TILES) == 0
    assert sorted(path.name for path in Path().glob("out*")) == ["out.hdr", "out.img"]


def test_a_run_stopped_in_its_report_writes_only_that(monkeypatch):
    command = (*COMMAND, "--report", "page.html")
    assert restore_command(*command) == 0
    Path("page.html").unlink()
    assert restore_command(*command, "--set", "strength=2") == 1
    monkeypatch.delattr(storing, "mark_finished")
    assert restore_command(*command) == 0
    assert Path("page.html").exists()
    assert restore_command(*command) == 1


@pytest.mark.parametrize("output", ["out.nc", slow("out.tif"), slow("out.img")])
def test_an_export_that_runs_out_of_room_says_so_in_one_line(line, output):
    write_line(line, (16, 300, 300))
    assert restore_command("line.hdr", "warm.zarr") == 0  # the limit would stop the compiler from filling its cache
    command = [sys.executable, "-m", "hsiscale", "restore", "line.hdr", output]
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (3_000_000, 3_000_000))
    ended = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert ended.stderr.splitlines()[-1].startswith("error: ")
    assert progress_of(output).startswith("100%")


def test_overwrite_abandons_a_run_that_cannot_be_resumed(expected):
    fill_the_disk(*COMMAND, "--set", "strength=3")
    assert restore_command(*COMMAND, "--overwrite") == 0
    np.testing.assert_array_equal(values_of("out.zarr"), expected)


def test_overwrite_keeps_the_old_result_until_the_new_is_whole(tmp_path, expected):
    restore_command(*COMMAND, "--set", "strength=3")
    old = snapshot(tmp_path / "out.zarr")
    fill_the_disk(*COMMAND, "--overwrite")
    assert snapshot(tmp_path / "out.zarr") == old
    assert restore_command(*COMMAND, "--overwrite") == 0
    np.testing.assert_array_equal(values_of("out.zarr"), expected)


def test_a_run_stopped_between_moving_its_data_and_its_header_resumes(monkeypatch, expected):
    command, replace = ("line.hdr", "out.img", *SMALL_TILES), Path.replace

    def stopping(file, target):
        if target == Path("out.hdr").absolute():
            raise KeyboardInterrupt
        return replace(file, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stopping)
        assert restore_command(*command) == 130
    assert Path("out.img").exists() and not Path("out.hdr").exists()
    assert restore_command(*command) == 0
    np.testing.assert_array_equal(values_of("out.img"), expected)


@pytest.mark.parametrize("stop", [(workspace, "_swap"), (workspace.Workspace, "_discard")], ids=["before", "after"])
def test_a_run_stopped_around_its_last_move_does_not_stand_in_for_another(monkeypatch, tmp_path, stop):
    other = write_line(tmp_path / "other.hdr", seed=1)
    with monkeypatch.context() as patch:
        fail(patch, *stop, KeyboardInterrupt(), lambda call: True)
        assert main(["convert", "line.hdr", "out.tif"]) == 130
        assert restore_command("line.hdr", "out.nc", *SMALL_TILES) == 130
    assert main(["convert", "other.hdr", "out.tif"]) == 1
    assert main(["convert", "other.hdr", "out.tif", "--overwrite"]) == 0
    np.testing.assert_array_equal(values_of("out.tif"), values_of(other))
    assert restore_command("line.hdr", "out.nc", *SMALL_TILES, "--dtype", "int16", "--overwrite") == 0
    assert hsiscale.open_cube("out.nc").encoding["source_format"].endswith("int16")


def test_a_run_stopped_while_exporting_solves_nothing_again(monkeypatch, expected):
    command = ("line.hdr", "out.tif", *SMALL_TILES)
    fail(monkeypatch, run, "export", KeyboardInterrupt(), lambda call: call == 0)
    assert restore_command(*command) == 130
    monkeypatch.delattr(storing, "mark_finished")
    assert restore_command(*command) == 0
    np.testing.assert_array_equal(values_of("out.tif"), expected)


def test_a_run_stopped_while_deleting_its_staged_copy_leaves_nothing_once_resumed(monkeypatch, expected):
    command, remove = ("line.hdr", "out.tif", *SMALL_TILES), Location.remove

    def stopping(place):
        if any(place.local.glob("**/cube/0.0.0")):
            raise KeyboardInterrupt
        remove(place)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "remove", stopping)
        assert restore_command(*command) == 130
    monkeypatch.delattr(storing, "mark_finished")
    assert restore_command(*command) == 0
    np.testing.assert_array_equal(values_of("out.tif"), expected)
    assert sorted(path.name for path in Path().iterdir()) == ["line.hdr", "line.img", "out.tif"]


@pytest.mark.parametrize("sensed_again", ["", "--seed 1", "--ratio 0.5", "--kind mask"])
def test_a_reconstruction_resumes_only_from_the_same_measurements(monkeypatch, capsys, sensed_again):
    sense = ["sense", "line.hdr", "m.zarr", "--ratio", "0.3", "--block", "8", "--overwrite"]
    rebuild = ["reconstruct", "m.zarr", "--tile", "32", "--set", "iterations=5"]
    assert main(sense) == 0
    with monkeypatch.context() as patch:
        fail(patch, ZarrOutput, "write", OSError(errno.ENOSPC, "no room"), lambda call: call >= 3)
        assert main([*rebuild, "out.zarr"]) == 1
    assert "3 of 6 chunks" in progress_of("out.zarr")
    if sensed_again:
        assert main([*sense, *sensed_again.split()]) == 0
        capsys.readouterr()
        assert main([*rebuild, "out.zarr"]) == 1
        assert "input changed" in only_error(capsys)
    else:
        assert main([*rebuild, "out.zarr"]) == main([*rebuild, "whole.zarr"]) == 0
        np.testing.assert_array_equal(values_of("out.zarr"), values_of("whole.zarr"))


def test_a_second_run_on_the_same_output_is_turned_away(monkeypatch, expected):
    rivals, finish = [], ZarrOutput.finish

    def with_a_rival(*arguments):
        command = [sys.executable, "-m", "hsiscale", "restore", *COMMAND, "--set", "strength=3", "--overwrite"]
        rivals.append(subprocess.run(command, capture_output=True, text=True))
        finish(*arguments)

    monkeypatch.setattr(ZarrOutput, "finish", with_a_rival)
    assert restore_command(*COMMAND) == 0
    assert rivals[0].returncode == 1 and "another run is writing" in rivals[0].stderr
    np.testing.assert_array_equal(values_of("out.zarr"), expected)


def test_passing_read_and_write_errors_are_retried(monkeypatch, expected):
    read = FileSource.read
    fail(monkeypatch, FileSource, "read", OSError(errno.EIO, "input/output error"), lambda call: call % 5 < 2)
    fail(monkeypatch, ZarrOutput, "write", TimeoutError(), lambda call: call % 7 == 0)
    assert restore_command(*COMMAND, "--workers", "1") == 0
    monkeypatch.setattr(FileSource, "read", read)
    np.testing.assert_array_equal(values_of("out.zarr"), expected)


def test_a_tile_that_fails_for_good_is_named_and_the_rest_is_kept(line, monkeypatch):
    cube, read = hsiscale.open_cube(line), FileSource.read
    restored = hsiscale.restore(cube, unchanged, 20, 4)

    def bad_sector(source, rows, columns):
        if (rows.start, columns.start) == (45, 15):
            raise OSError(errno.EIO, "input/output error")
        return read(source, rows, columns)

    with monkeypatch.context() as patch:
        patch.setattr(FileSource, "read", bad_sector)
        with pytest.raises(hsiscale.HsiscaleError, match=r"rows 45:60, columns 15:34 failed .*input/output.*is kept"):
            hsiscale.save(restored, "out.zarr")
    assert 0 < int(progress_of("out.zarr").split()[2]) < 12
    hsiscale.save(hsiscale.restore(hsiscale.open_cube(line), unchanged, 20, 4), "out.zarr")
    np.testing.assert_array_equal(values_of("out.zarr"), cube)


def test_the_work_of_a_newer_version_is_left_alone(capsys):
    fill_the_disk(*COMMAND)
    state = Path("out.zarr.partial/state.json")
    state.write_text(state.read_text().replace('"format_version": 1', '"format_version": 2'))
    capsys.readouterr()
    assert restore_command(*COMMAND, "--overwrite") == 1
    assert "newer hsiscale" in only_error(capsys)


def test_a_run_stopped_at_its_last_move_still_saves_its_statistics(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setenv("HOME", str(tmp_path))
    command = ["restore", "line.hdr", "~/out.zarr", "--save-stats", "~/kept/line.npz"]
    with monkeypatch.context() as patch:
        patch.setattr(workspace, "_swap", interrupt)
        assert main(command) == 130
    assert main(command) == 0
    assert hsiscale.load_statistics(tmp_path / "kept" / "line.npz").active.size == 16


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_file_system_without_locks_works_with_a_warning(monkeypatch, code, name):
    fail(monkeypatch, fcntl, "flock", OSError(code, os.strerror(code)), lambda call: True)
    with pytest.warns(hsiscale.HsiscaleWarning, match="has no locks"):
        hsiscale.save(noisy_cube(), name)
    np.testing.assert_array_equal(values_of(name), noisy_cube())
    assert not list(Path().glob("*.partial"))


def test_python_resumes_what_the_command_began(line, monkeypatch, expected):
    fill_the_disk(*COMMAND)
    monkeypatch.delattr(Denoising, "survey")
    hsiscale.save(hsiscale.restore(hsiscale.open_cube(line), tile=20, overlap=4, defer=True), "out.zarr")
    np.testing.assert_array_equal(values_of("out.zarr"), expected)
