import re
import shlex
from pathlib import Path

import pytest

import hsiscale
from hsiscale._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.fixture
def demo_line(tmp_path, monkeypatch):
    """A small stand-in for the line that `make demo` leaves."""
    monkeypatch.chdir(tmp_path)
    sizes = ["--lines", "60", "--columns", "50", "--bands", "40"]
    assert main(["simulate", "demo/line.img", "--truth", "truth.zarr", *sizes]) == 0


def gain(result):
    return hsiscale.compare("truth.zarr", result).mpsnr - hsiscale.compare("truth.zarr", "demo/line.img").mpsnr


def test_the_python_example_of_the_readme(demo_line):
    [code] = examples("README.md", "python")
    exec(code, {})
    assert gain("demo/mine.zarr") > 3


def test_the_commands_of_the_readme(demo_line):
    [commands] = examples("README.md", "console")
    for command in commands.splitlines():
        assert main(shlex.split(command)[1:]) == 0
    assert gain("clean.tif") > 3
    assert "subspace-tv" in Path("clean.html").read_text()


def test_the_example_of_a_solver(demo_line):
    [code], names = examples("docs/api.md", "python"), {}
    exec(code, names)
    assert gain(names["clean"]) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
