import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from html import unescape

import matplotlib
import numpy as np
import pytest
import s3fs
from format_fixtures import write_emit
from made_scenes import bare, clean_scene, with_gaussian
from marks import slow
from matplotlib.figure import Figure
from moto.server import ThreadedMotoServer

import hsiscale
from hsiscale._cli import main
from hsiscale._io.location import Location
from hsiscale._report.page import is_our_report, write_report
from hsiscale._report.views import plot_rgb

pytestmark = pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")

AWKWARD = "<b id='mine'>\"R&D\" <!-- é $\\frac{x$ 反射率"
BROWSER = (
    "--headless --disable-gpu --disable-quic --no-first-run "
    "--disable-background-networking --disable-component-update --disable-sync"
)
AS_A_READER = """<script>
addEventListener("load", () => {
  const shown = () => [...document.querySelectorAll("div[data-view] h3")].find((h) => h.offsetParent).textContent;
  const swipe = document.querySelector(".swipe"), box = swipe.getBoundingClientRect();
  const point = (kind, share) =>
    swipe.dispatchEvent(new PointerEvent(kind, { bubbles: true, clientX: box.left + share * box.width }));
  point("pointerdown", 0.5); point("pointermove", 0.2); point("pointerup", 0.2); point("pointermove", 0.9);
  const seen = {
    divider: (swipe.querySelector(".divider").getBoundingClientRect().left - box.left) / box.width,
    clip: getComputedStyle(swipe.querySelector(".earlier")).clipPath,
    overview: [box.width, box.height],
    broken: [...document.images].filter((image) => !image.naturalWidth).length,
    emptyCurves: [...document.querySelectorAll(".curve")].filter((curve) => !curve.getBBox().width).length,
    tooWide: document.documentElement.scrollWidth > innerWidth,
    header: document.querySelector("header").textContent,
    markupFromNames: document.querySelectorAll("#mine").length,
    labels: [...document.querySelectorAll(".chart .label")].map((label) => label.textContent),
    views: [shown()],
  };
  document.querySelectorAll("button")[1].click();
  seen.views.push(shown());
  document.querySelector(".warning a").click();
  seen.linked = [...document.querySelectorAll("div[data-view] > div:not(.crops) h3, [aria-pressed=true]")]
    .filter((element) => element.offsetParent).map((element) => element.textContent);
  document.title = JSON.stringify(seen);
});
</script>"""


def written(before, after, folder):
    hsiscale.report(before, after, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_long_line_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    clean = clean_scene(1500, 40, 30).assign_attrs(units=AWKWARD)
    noisy = with_gaussian(clean)
    noisy[4] += 0.03
    noisy.encoding["source"] = AWKWARD
    page = tmp_path / "read.html"
    page.write_text(written(noisy, clean, tmp_path) + AS_A_READER, encoding="utf-8")
    flags = [*BROWSER.split(), *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={tmp_path / 'profile'}"]
    command = [browser, *flags, "--window-size=1200,900", "--dump-dom", page.as_uri()]
    document = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    seen = json.loads(unescape(re.search("<title>(.*?)</title>", document)[1]))
    assert seen["divider"] == pytest.approx(0.2, abs=0.01) and re.search(r"(80|79\.9\d*|80\.0\d*)%", seen["clip"])
    assert min(seen["overview"]) > 500
    assert [view.split(" (")[0] for view in seen["views"]] == ["True colour", "Noisiest band"]
    assert seen["linked"] == ["Band warned of (690 nm)", "Band warned of (690 nm)", "Removed at 690 nm"]
    assert AWKWARD in seen["header"] and f"Mean ({AWKWARD})" in seen["labels"]
    assert not (seen["broken"] or seen["emptyCurves"] or seen["tooWide"] or seen["markupFromNames"])


def test_the_page_of_a_run_has_its_records_and_needs_nothing_else(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "R&D.img", "--lines", "90", "--columns", "60", "--bands", "30"]) == 0
    assert main(["restore", "R&D.img", "out.zarr", "--window", "10:80,:", "--tile", "48", "--set", "strength=0.9"]) == 0
    assert main(["report", "R&D.img", "out.zarr", "new/page.html"]) == 0
    page = (tmp_path / "new/page.html").read_text(encoding="utf-8")
    for words in ("70 rows, 60 columns", "as the run assumed", "that the run took out", "on a seam", "strength = 0.9"):
        assert words in page
    assert "--window 10:80,:" in unescape(re.search("<pre>(.*)</pre>", page)[1])
    assert "R&D" not in page
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="([^"]*)', page))
    assert "://" not in page and "xlink" not in page and page.count("<style") == 1
    ids = re.findall(' id="([^"]*)', page)
    assert len(ids) == len(set(ids)) and set(re.findall(r'(?:href="|url\()#([\w-]+)', page)) <= set(ids)

    for output, words in (("new/page.html", "--overwrite"), ("R&D.img", ".html")):
        assert main(["report", "R&D.img", "out.zarr", output]) == 1
        assert words in capsys.readouterr().err
    assert main(["report", "R&D.img", "out.zarr", "new/page.html", "--overwrite", "--window", "10:80,:"]) == 0


def test_warnings_are_raised_once_the_page_is_written_and_those_of_the_run_only_if_asked(tmp_path):
    clean, page = clean_scene(30, 30, 8), tmp_path / "page.html"
    provenance = {"warnings": ["the mean has shifted in bands 3-5; look"], "unconverged_tiles": 1, "tiles": 2}
    noisy, result = with_gaussian(clean), clean.assign_attrs(provenance=json.dumps(provenance))
    noisy[4] += 0.1
    with warnings.catch_warnings(action="error"), pytest.raises(hsiscale.HsiscaleWarning, match="1 of 2 tiles"):
        hsiscale.report(noisy, result, page)
    text = page.read_text(encoding="utf-8")
    assert text.count(">Warning.") == 4 and text.count("Show the worst, 1600 nm") == 3

    for own_warnings, count in ((True, 4), (False, 2)):
        with pytest.warns(hsiscale.HsiscaleWarning) as raised:
            write_report(noisy, result, Location.of(page), own_warnings=own_warnings)
        assert len(raised) == count and re.match(r"The level moved.* See .*page\.html$", str(raised[-1].message))
        assert page.read_text(encoding="utf-8") == text


def test_the_users_style_and_other_threads_change_nothing_and_are_not_changed(tmp_path):
    clean = clean_scene(24, 24, 6)
    noisy = with_gaussian(clean)
    plain = written(noisy, clean, tmp_path)
    style = {"text.usetex": True, "font.family": "no such font", "svg.image_inline": False, "lines.linewidth": 9}
    with matplotlib.rc_context(style | {"figure.autolayout": True, "axes.grid": True}), ThreadPoolExecutor(2) as pool:
        settings = matplotlib.rcParams.copy()
        pages = list(pool.map(lambda name: written(noisy, clean, tmp_path / name), "ab"))
        assert dict.items(matplotlib.rcParams) == dict.items(settings)  # asked for its backend, it would choose one
    assert pages == [plain, plain]


def test_checking_a_path_does_not_import_matplotlib(tmp_path):
    code = (
        "import sys; from hsiscale._io.location import Location; from hsiscale._report import page;"
        "page.is_our_report(page.check_report_path(Location.of('a.html'), False)); print('matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path).strip() == "False"


@pytest.mark.parametrize(
    ("name", "words"),
    [("taken.html", "`overwrite=True`"), ("folder.html", "file name"), ("taken.html/a.html", "folder")],
)
def test_a_path_is_refused_before_anything_is_read(name, words, tmp_path):
    (tmp_path / "taken.html").write_text("my notes")
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(hsiscale.HsiscaleError, match=words):
        hsiscale.report("no such input", "no such result", tmp_path / name)
    assert not is_our_report(Location.of(tmp_path / name))


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {"key": "dummy", "secret": "secret", "endpoint_url": "http://{}:{}".format(*server.get_host_and_port())}
    s3fs.S3FileSystem(**options).mkdir("reports")
    yield Location.of("s3://reports", options)
    server.stop()


@pytest.mark.slow
def test_the_records_come_from_a_bucket_and_the_page_goes_to_one(bucket):
    noisy, store, page = with_gaussian(clean_scene(30, 30, 12)), bucket / "line[1].zarr", bucket / "new/line[1].html"
    hsiscale.save(hsiscale.restore(noisy), store.address, storage_options=bucket.options)
    write_report(noisy, hsiscale.open_cube(store.address, storage_options=bucket.options), page, own_warnings=True)
    assert is_our_report(page) and b"as the run assumed" in page.read() and b"every restored band" in page.read()
    assert b"secret" not in page.read()


def test_the_public_function_takes_a_url(tmp_path):
    cube, url = clean_scene(8, 8, 3), f"memory://{tmp_path.name}/page.html"
    hsiscale.report(cube, cube, url)
    assert is_our_report(Location.of(url))
    with pytest.raises(hsiscale.HsiscaleError, match="exists"):
        hsiscale.report(cube, cube, url)


def test_a_saved_crop_does_not_claim_the_seams_of_its_run(tmp_path):
    noisy = with_gaussian(clean_scene(60, 50, 20))
    hsiscale.save(hsiscale.restore(noisy, tile=30)[:, 7:], tmp_path / "crop.zarr")
    hsiscale.report(noisy[:, 7:], tmp_path / "crop.zarr", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "restored by subspace-tv" in page and "does not record its tiles" in page


def test_a_swath_is_put_on_the_map_where_its_result_was(tmp_path):
    swath = write_emit(tmp_path / "swath.nc", with_gaussian(clean_scene(40, 30, 20)).to_numpy())
    page = tmp_path / "page.html"
    assert main(["restore", str(swath), str(tmp_path / "map.tif"), "--ortho", "--report", str(page)]) == 0
    text = page.read_text(encoding="utf-8")
    assert "swath.nc \N{RIGHTWARDS ARROW} map.tif. 32 rows, 42 columns" in text and "level moved" not in text


@pytest.mark.filterwarnings("error", "ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 1, 70), (2, 70, 1), (30, 3, 4), (3, 20, 900)])
@pytest.mark.parametrize("kind", [slow("noisy"), "constant", "gappy"])
def test_odd_cubes_give_a_page_with_only_real_numbers(shape, kind, tmp_path):
    random = np.random.default_rng(0)
    after = np.zeros(shape) if kind == "constant" else random.random(shape)
    before = after if kind == "constant" else after + random.normal(0, 0.1, shape)
    if kind == "gappy":
        before.flat[1::3], after.flat[2::7] = np.nan, np.inf
    page = re.sub('data:image[^"]*', "", written(bare(before), bare(after).assign_attrs(units=AWKWARD), tmp_path))
    assert "False colour" in page and not re.search(r"(?<![a-z])(nan|inf)(?![a-z])", page)


def test_cubes_with_nothing_in_common_are_refused(tmp_path):
    cube = clean_scene(8, 8, 3)
    with pytest.raises(hsiscale.HsiscaleError, match="no valid pixel"):
        written(cube, cube * np.nan, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_real_mosaic(shared, tmp_path):
    cube = hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif")
    page = written(cube, cube.round(3), tmp_path)
    assert "True colour (641 nm, 551 nm, 468 nm)" in page and "6 bands (1331 to 1391 nm)" in page


def test_the_quick_look_is_on_the_map_and_passes_over_an_empty_band():
    cube = clean_scene(20, 30, 106)
    cube[12] = np.nan  # 640 nm
    ax = plot_rgb(cube.transpose("y", "x", "band"), Figure().subplots())
    assert ax.get_title().startswith("True colour (620 nm") and ax.get_xlabel() == "Easting (metre)"
    assert ax.images[0].get_extent() == [400_000, 400_060, 5_799_960, 5_800_000]
    assert ax.images[0].get_array().shape == (20, 30, 4)
