"""Small scenes and helpers for the tests of tiling, saving and running."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import xarray as xr

import hsiscale
from hsiscale._cli import main

SMALL_TILES = ("--tile", "20", "--overlap", "4")  # 12 of them on a line of the usual size


def noisy_cube(shape=(16, 60, 44), seed=0):
    """Three smooth spectra mixed at random, under Gaussian noise, on (band, y, x)."""
    bands, rows, columns = shape
    rng = np.random.default_rng(seed)
    spectra = 0.3 + 0.2 * np.sin(np.outer(np.linspace(1, 4, bands), [1, 2, 3]))
    y, x = np.ogrid[:rows, :columns]
    shares = np.stack([0.5 + 0.4 * np.sin(y / a + x / b) for a, b in rng.uniform(4, 12, (3, 2))])
    values = np.tensordot(spectra, shares, 1).astype("f4") + 0.02 * rng.standard_normal(shape, "f4")
    return xr.DataArray(values, {"wavelength": ("band", np.linspace(450, 950, bands))}, ("band", "y", "x"))


def write_line(header, shape=(16, 60, 44), seed=0):
    cube = noisy_cube(shape, seed)
    header.parent.mkdir(exist_ok=True)
    cube.values.transpose(1, 0, 2).tofile(header.with_suffix(".img"))
    header.write_text(
        f"ENVI\nbands = {shape[0]}\nlines = {shape[1]}\nsamples = {shape[2]}\ndata type = 4\ninterleave = bil\n"
        "byte order = 0\nmap info = {UTM, 1, 1, 500000, 4000000, 5, 5, 11, North, WGS-84}\nwavelength units = nm\n"
        f"wavelength = {{{', '.join(map(str, cube['wavelength'].values))}}}\n"
    )
    return header


def unchanged(tile, stats):
    return tile


def restore_command(*arguments):
    return main(["restore", *map(str, arguments)])


def values_of(path):
    return hsiscale.open_cube(path).values


def provenance_of(path):
    return json.loads(hsiscale.open_cube(path).attrs["provenance"])


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def only_error(capsys):
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    return line


@contextmanager
def loopback_cluster(folder, workers=2):
    """A real `dask scheduler` and `dask worker` processes. Yields the scheduler's address."""
    file = folder / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "3GB", "--local-directory", folder]
    with ExitStack() as stack:
        for role in [["scheduler", "--port", "0"], *[worker] * workers]:
            command = [sys.executable, "-m", "dask", *role, *common]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        for _ in range(1200):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"]
