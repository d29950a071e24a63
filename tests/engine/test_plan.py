import re
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import noisy_cube, only_error, provenance_of, restore_command, unchanged, write_line

import hsiscale
from hsiscale._engine import memory
from hsiscale._engine.memory import Budget, MemoryPlan

LINE = MemoryPlan((425, 10_000, 600), 175, 8, working_set=6.5, layers=1, workers=8, in_flight=32)
MEASURED = """
import sys
from hsiscale._cli import main
assert main(sys.argv[1:]) == 0
print(open("/proc/self/status").read())
"""


def fit_here(wish, size, shrink_tile):
    return Budget(size, "allowed").fit(wish, shrink_tile=shrink_tile)


def plan_of(line, out, stats=None, tile=None, **options):
    return hsiscale.plan(hsiscale.restore(hsiscale.open_cube(line), stats=stats, tile=tile, defer=True), out, **options)


@given(st.integers(600, 8000), st.booleans())
def test_a_plan_keeps_to_its_budget_or_is_refused_with_both_numbers(megabytes, shrink_tile):
    try:
        plan = fit_here(LINE, megabytes * 10**6, shrink_tile=shrink_tile)
    except hsiscale.HsiscaleError as error:
        needed, allowed = map(float, re.findall(r"([\d.]+) MB", str(error)))
        assert needed > allowed == megabytes and not shrink_tile
    else:
        assert plan.memory <= megabytes * 10**6 and plan.in_flight >= plan.workers >= 1
        assert plan.tile == LINE.tile or shrink_tile
        assert plan == LINE or LINE.memory > megabytes * 10**6


def test_the_projection_is_flat_in_length_and_width():
    largest = max(replace(LINE, shape=(425, *sides)).memory for sides in [(10**6, 600), (600, 10**6), (10**5, 10**5)])
    assert largest < 1.2 * LINE.memory


def test_a_costly_export_takes_fewer_threads_and_leaves_the_tiles_alone():
    plain, exporting = (
        fit_here(replace(LINE, finishers=8, exports=on), 900e6, shrink_tile=True) for on in (False, True)
    )
    assert (exporting.tile, exporting.workers) == (plain.tile, plain.workers)
    assert exporting.finishers == 2 and exporting.memory <= 900e6


def test_a_smaller_tile_is_advised_only_where_it_helps():
    with pytest.raises(hsiscale.HsiscaleError, match="smaller tile"):
        fit_here(LINE, 600e6, shrink_tile=False)
    with pytest.raises(hsiscale.HsiscaleError, match=r"allow more memory$"):
        fit_here(replace(LINE, surveyors=1), 600e6, shrink_tile=False)


def test_the_automatic_tile_does_not_follow_the_workers(tmp_path):
    line, choices = write_line(tmp_path / "line.hdr"), ({"workers": 1}, {"workers": 64}, {"memory": "100GB"})
    assert len({plan_of(line, tmp_path / "out.zarr", **options).tile for options in choices}) == 1


def peak_of(*arguments):
    if sys.platform != "linux":
        pytest.skip("reads the peak from /proc")
    status = subprocess.run([sys.executable, "-c", MEASURED, *arguments], capture_output=True, text=True, check=True)
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", status.stdout)[1])


def test_the_projected_memory_holds_against_a_measurement(tmp_path):
    line, stats, out = (str(tmp_path / name) for name in ("line.hdr", "stats.npz", "out.zarr"))
    write_line(tmp_path / "line.hdr", (150, 420, 420))
    hsiscale.save(hsiscale.survey(hsiscale.open_cube(line)[:, :20]), stats)
    plan = plan_of(line, out, stats, workers=2, memory="800MB")
    assert plan.workers == 2 and plan.tiles > 4  # the budget has forced smaller tiles

    peak = peak_of("restore", line, out, "--stats", stats, "--workers", "2", "--memory", "800MB")
    assert 0.6 * plan.memory < peak <= plan.memory <= 800e6


@pytest.mark.slow
def test_the_projected_memory_holds_where_the_survey_sets_the_peak(tmp_path):
    line, out = str(write_line(tmp_path / "line.hdr", (425, 180, 190))), str(tmp_path / "out.zarr")
    plan = plan_of(line, out, tile=48, workers=4)
    assert plan.memory == MemoryPlan((425, 180, 190), surveyors=4).memory
    assert 0.6 * plan.memory < peak_of("restore", line, out, "--workers", "4", "--tile", "48") <= plan.memory


@pytest.mark.slow
def test_the_projected_memory_holds_for_an_input_in_large_blocks(tmp_path, capsys):
    line, stats, out = (str(tmp_path / name) for name in ("line.zarr", "stats.npz", "out.zarr"))
    cube = noisy_cube((150, 512, 520))
    cube.to_dataset(name="cube").to_zarr(line, zarr_format=2, encoding={"cube": {"chunks": (150, 512, 512)}})
    hsiscale.save(hsiscale.survey(cube[:, :20]), stats)
    assert restore_command(line, out, "--stats", stats, "--memory", "700MB") == 1
    assert "blocks so large" in only_error(capsys)
    assert 700e6 < peak_of("restore", line, out, "--stats", stats, "--workers", "2", "--memory", "1200MB") <= 1200e6


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": 7e8, "slurm/job_7/step_0/task_0/memory.max": "max"},
        ),
        ("3:cpu:/\n2:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 7e8}),
        ("0::/as/the/host/names/it", {"memory.max": 7e8}),
    ],
)
def test_the_limit_of_a_nested_cgroup_is_seen(tmp_path, monkeypatch, own, limits):
    for name, text in (limits | {"own": own, "slurm/job_8/memory.max": 1e6}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text if isinstance(text, str) else int(text)}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_memory() == 7e8


def test_python_keeps_to_a_budget_and_names_its_keyword(tmp_path):
    line, out = write_line(tmp_path / "line.hdr", (100, 300, 300)), tmp_path / "out.zarr"
    restored = hsiscale.restore(
        hsiscale.open_cube(line), unchanged, stats=hsiscale.survey(hsiscale.open_cube(line)[:, :20])
    )
    with pytest.raises(hsiscale.HsiscaleError, match="`memory` allows 10 MB"):
        hsiscale.save(restored, out, memory="10MB")
    plan = hsiscale.plan(restored, out, memory="560MB", workers=1)
    assert plan.memory <= 560e6 and plan.tile < hsiscale.plan(restored, out).tile and not out.exists()
    hsiscale.save(restored, out, memory="560MB", workers=1)
    assert (provenance_of(out)["tile"], provenance_of(out)["tiles"]) == (plan.tile, plan.tiles)


def test_a_small_worker_uses_fewer_of_its_threads_and_takes_lines_as_far_as_they_hold():
    budget = Budget.of(None, 1.6e9, on_cluster=True)
    plan = budget.fit(LINE, shrink_tile=False)
    assert (plan.tile, plan.workers) == (LINE.tile, 3) and plan.memory <= 1.6e9
    assert budget.holds([plan] * 10, threads=2) and not budget.holds([plan] * 2, threads=8)
