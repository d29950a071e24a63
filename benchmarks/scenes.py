"""The reference scenes and their noise, from the folder ../shared beside the checkout, as (band, y, x)."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

JUDGE = Path(__file__).resolve().parents[2] / "shared" / "judge"
if not JUDGE.is_dir():
    sys.exit(f"this benchmark needs the reference scenes and {JUDGE}")
sys.path.insert(0, str(JUDGE))

import cases  # noqa: E402


def reference(name):
    return np.ascontiguousarray(cases.scene(name).transpose(2, 0, 1))


def degraded(clean, case):
    return np.ascontiguousarray(cases.degrade(np.ascontiguousarray(clean.transpose(1, 2, 0)), case).transpose(2, 0, 1))


def labelled(values):
    return xr.DataArray(values, dims=("band", "y", "x"))


def mpsnr(clean, estimate):
    return cases.mpsnr(clean.transpose(1, 2, 0), np.asarray(estimate).transpose(1, 2, 0))
