import itertools
import json
import uuid
from functools import partial

import fsspec.asyn
import pytest
import s3fs
import xarray as xr
from botocore.exceptions import EndpointConnectionError
from format_fixtures import ROTATED, assert_refused, scene
from marks import slow
from moto.server import ThreadedMotoServer
from numpy.testing import assert_array_equal
from runs import noisy_cube, only_error, restore_command, write_line

from hsiscale import HsiscaleError, load_statistics, open_cube, plan, reconstruct, restore, run, save, sense
from hsiscale._cli import main
from hsiscale._cube.canonical import source_of
from hsiscale._cube.georeference import transform_of
from hsiscale._io import location
from hsiscale._io.location import Location


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        options = {"key": "dummy", "secret": "dummy-secret", "endpoint_url": endpoint}
        s3fs.S3FileSystem(**options).mkdir("scenes")
        yield options
        server.stop()


@pytest.mark.parametrize("zarr_format", [2, slow(3)])
def test_zarr_on_s3(options, zarr_format):
    cube, url = scene(transform=ROTATED), f"s3://scenes/format{zarr_format}.zarr"
    save(cube, url, zarr_format=zarr_format, storage_options=options)
    back = open_cube(url, storage_options=options)
    assert_array_equal(back, cube)
    assert_array_equal(xr.open_zarr(url, storage_options=options)["cube"], cube)
    assert transform_of(back) == ROTATED
    assert "dummy-secret" not in repr((source_of(back), back.attrs, back.encoding))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*limit of iterations")
def test_measurements_on_s3(options, tmp_path):
    sense(scene(), "s3://scenes/measured.zarr", 0.5, block=4, storage_options=options)
    sense(scene(), tmp_path / "measured.zarr", 0.5, block=4)
    rebuilt = reconstruct("s3://scenes/measured.zarr", iterations=5, storage_options=options)
    save(rebuilt, "s3://scenes/rebuilt.zarr", storage_options=options)
    back = open_cube("s3://scenes/rebuilt.zarr", storage_options=options)
    assert_array_equal(back, reconstruct(tmp_path / "measured.zarr", iterations=5))
    assert "dummy-secret" not in repr(back.attrs)


def test_refusals_on_s3(options):
    assert_refused("s3://scenes/absent.zarr", "no Zarr store", storage_options=options)
    with pytest.raises(HsiscaleError, match="no bucket s3://absent"):
        plan(scene(), "s3://absent/out.tif", storage_options=options)


def test_a_plan_finds_that_a_bucket_may_only_be_read_and_leaves_nothing_in_one_that_may_be_written(options, tmp_path):
    bucket, system = uuid.uuid4().hex, s3fs.S3FileSystem(**options)
    system.mkdir(bucket)
    plan(scene(), f"s3://{bucket}/out.tif", storage_options=options)
    assert not Location(f"s3://{bucket}", options).files()

    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": f"arn:aws:s3:::{bucket}/*"}
    system.call_s3(
        "put_bucket_policy", Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": [rule]})
    )
    with pytest.raises(HsiscaleError, match=f"cannot write s3://{bucket}/out.tif: the bucket refuses"):
        plan(scene(), f"s3://{bucket}/out.tif", storage_options=options)
    with pytest.raises(HsiscaleError, match=r"page\.html: the bucket refuses"):
        clean = restore(noisy_cube(), defer=True)
        plan(clean, tmp_path / "out.zarr", report=f"s3://{bucket}/page.html", storage_options=options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line[1].zarr", "l*.zarr", "line?.zarr"])
def test_no_name_is_a_pattern(options, name):
    folder = Location(f"s3://scenes/{uuid.uuid4().hex}", options)
    save(scene(), f"{folder}/line1.zarr", storage_options=options)
    kept = folder.files()
    for shift in (1, 2):
        save(scene() + shift, f"{folder}/{name}", overwrite=True, storage_options=options)
    assert_array_equal(open_cube(f"{folder}/{name}", storage_options=options), scene() + 2)
    assert sorted(folder.files()) == sorted([*kept, *(file.replace("line1.zarr", name) for file in kept)])


@pytest.mark.parametrize("failures", [slow(3), 1000])
def test_an_outage_is_retried_and_then_told_in_one_line(options, monkeypatch, capsys, tmp_path, failures):
    url, pipe, calls = f"s3://scenes/outage{failures}.zarr", s3fs.S3FileSystem._pipe_file, itertools.count()

    def failing(system, path, *arguments, **more):
        if path.endswith("cube/0.0.0") and next(calls) < failures:
            raise EndpointConnectionError(endpoint_url=options["endpoint_url"])
        return fsspec.asyn.sync(system.loop, pipe, system, path, *arguments, **more)

    monkeypatch.setattr(location, "_PAUSES", (0, 0, 0))
    system = s3fs.S3FileSystem(**options)
    monkeypatch.setattr(fsspec, "url_to_fs", lambda url, **_: (system, url.removeprefix("s3://")))
    monkeypatch.setattr(system, "pipe_file", partial(failing, system))
    save(scene(), tmp_path / "in.tif")
    code = main(["convert", str(tmp_path / "in.tif"), url, "--storage-options", json.dumps(options)])
    assert next(calls) == 4
    if failures == 3:
        assert code == 0
        assert_array_equal(open_cube(url, storage_options=options), scene())
    else:
        assert code == 1 and "cannot reach" in only_error(capsys)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "tif", "img", "nc"])
def test_every_output_goes_to_a_bucket_and_is_replaced_there(options, tmp_path, suffix):
    folder, line = Location(f"s3://scenes/{uuid.uuid4().hex}", options), write_line(tmp_path / "line.hdr")
    sides = ["--report", f"{folder}/page.html", "--save-stats", f"{folder}/stats.npz", "--stac", "--quality"]
    command = [line, f"{folder}/out.{suffix}", *sides, *(f"--storage-options={k}={v}" for k, v in options.items())]
    if suffix in ("zarr", "img"):  # a store, and files; a run through the mock is slow
        assert restore_command(*command, "--set", "strength=3") == 0
        assert restore_command(*command) == 1
    assert restore_command(*command, "--overwrite") == 0
    stats = load_statistics(f"{folder}/stats.npz", storage_options=options)
    assert_array_equal(open_cube(command[1], storage_options=options), restore(open_cube(line), stats=stats))
    assert {"page.html", "out.stac.json"} < set(folder.names()) and ".partial" not in str(folder.names())
    assert not any(b"dummy-secret" in (folder / file).read() for file in folder.files())


@pytest.mark.slow
def test_a_recipe_finds_its_lines_in_a_bucket(options, tmp_path):
    for name in ("a", "b[1]"):
        save(noisy_cube(), f"s3://scenes/lines/{name}.img", storage_options=options)
    table = "\n".join(f'{name} = "{value}"' for name, value in options.items())
    paths = 'inputs = "s3://scenes/lines/*.hdr"\noutput = "s3://scenes/lines/{name}-clean.img"'
    (tmp_path / "recipe.toml").write_text(f"{paths}\n[storage_options]\n{table}")
    for status in ("restored", "skipped"):
        lines = run(tmp_path / "recipe.toml").lines
        assert [(line.input[18:], line.status) for line in lines] == [("a.hdr", status), ("b[1].hdr", status)]
    assert_array_equal(open_cube(lines[1].output, storage_options=options), restore(noisy_cube()))
