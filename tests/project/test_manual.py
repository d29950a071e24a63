import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import numpy as np
import pytest
import rasterio
from format_fixtures import write_emit

import hsiscale
from hsiscale._campaign.recipe import _KEYS
from hsiscale._cli import COMMANDS, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PRINTED_ADDRESS = "tcp://127.0.0.1:8786"


def blocks(page):
    """The language and the text of each block of code, in the page's order, with continued lines joined."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text().replace("\\\n", ""), re.S | re.M)


def examples(page, language):
    return [text for kind, text in blocks(page) if kind == language]


def follow(steps, names=None):
    """Do what a reader does: type the commands, and run the Python in one session."""
    names = {} if names is None else names
    for language, text in steps:
        if language == "python":
            exec(text, names)
        for command in text.splitlines() if language == "console" else ():
            program, *arguments = shlex.split(command)
            assert program == "hsiscale" and main(arguments) == 0, command
    return names


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def demo_line(folder):
    """A small stand-in for the line that `make demo` leaves."""
    sizes = ["--lines", "60", "--columns", "50", "--bands", "40"]
    assert main(["simulate", "demo/line.img", "--truth", "truth.zarr", *sizes]) == 0


def gain(result, noisy="demo/line.img"):
    return hsiscale.compare("truth.zarr", result).mpsnr - hsiscale.compare("truth.zarr", noisy).mpsnr


@pytest.mark.parametrize("page", ["README.md", "docs/index.md"])
def test_the_first_examples(demo_line, page):
    follow(blocks(page))
    assert gain("clean.tif") > 3 and gain("clean.zarr") > 3
    assert "subspace-tv" in Path("clean.html").read_text()


def test_the_example_of_a_solver(demo_line):
    assert gain(follow(blocks("docs/api.md"))["clean"]) > 0


def test_the_tutorial_from_a_file_to_a_cog(folder):
    swath = hsiscale.simulate(lines=40, columns=30, bands=24).values
    write_emit(folder / "EMIT_L2A_RFL.nc", swath)
    names = follow(blocks("docs/tutorials/file-to-cog.md"))
    names["plt"].close(names["figure"])
    for file in ("clean.tif", "from-python.tif", "map.tif"):
        with rasterio.open(file) as image:
            assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and image.crs
    for file in ("crop.html", "clean.removed.tif", "clean.replaced.tif", "clean.stac.json", "spectrum.png"):
        assert Path(file).exists()
    assert gain("clean.tif", "line.hdr") > 6
    np.testing.assert_allclose(hsiscale.open_cube("from-python.tif"), hsiscale.open_cube("clean.tif"), atol=1e-5)


@contextmanager
def started(command):
    """In a group of its own, so that the worker's children end with it."""
    arguments = [sys.executable, "-m", *shlex.split(command)]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def cluster_of(scheduler, worker):
    """The page's commands, on free ports in place of the printed ones. Yields the address."""
    file = Path("scheduler.json")
    with ExitStack() as stack:
        process = stack.enter_context(started(f"{re.sub('878[67]', '0', scheduler)} --scheduler-file {file}"))
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        stack.enter_context(started(worker.replace(PRINTED_ADDRESS, address)))
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


@pytest.mark.slow
def test_the_tutorial_from_a_folder_to_a_cluster(folder, capsys):
    page = "docs/tutorials/folder-to-cluster.md"
    [recipe], steps = examples(page, "toml"), blocks(page)
    Path("campaign.toml").write_text(recipe)
    start = [language for language, _ in steps].index("sh")
    follow(steps[:start])
    capsys.readouterr()
    with cluster_of(*examples(page, "sh")) as address:
        names = follow((language, text.replace(PRINTED_ADDRESS, address)) for language, text in steps[start:])
        with distributed.Client(address) as client:
            assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0
    statuses = dict(re.findall(r"^(\w+)\.hdr +(\w+)", capsys.readouterr().out, re.M))
    assert statuses == {"east": "restored", "north": "skipped", "south": "skipped", "west": "restored"}
    assert [line.status for line in names["summary"].lines] == ["skipped"] * 4
    here = hsiscale.restore(hsiscale.open_cube("lines/east.hdr"))
    np.testing.assert_allclose(hsiscale.open_cube("restored/east.zarr"), here, atol=1e-5)


@pytest.mark.parametrize(("page", "names"), [("commands.md", COMMANDS), ("large-scenes.md", _KEYS)])
def test_every_command_and_recipe_key_is_described(page, names):
    assert set(names) <= set(re.findall(r"`\[?(\w+)", (ROOT / "docs" / page).read_text()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
