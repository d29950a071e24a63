"""The demo's picture of a window before and after: in colour, and in the band that changed most."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

_COLOURS = [640, 550, 470]  # nm
_PANEL = 3.2  # inches


def save_poster(before: xr.DataArray, after: xr.DataArray, path: str) -> None:
    centres = after["wavelength"].to_numpy()
    noisiest = int(((before - after).std(("y", "x")) / after.std(("y", "x"))).to_numpy().argmax())
    colours = np.abs(centres[:, None] - _COLOURS).argmin(0)
    views = {"true colour": colours, f"{centres[noisiest]:.0f} nm": [noisiest] * 3}
    figure = Figure((4 * _PANEL, _PANEL + 0.3), layout="constrained")
    for (name, bands), pair in zip(views.items(), figure.subplots(1, 4).reshape(2, 2), strict=True):
        low, high = np.quantile(after[bands].to_numpy(), [0.01, 0.99], axis=(1, 2))
        for ax, (state, cube) in zip(pair, {"before": before, "after": after}.items(), strict=True):
            pixels = (np.moveaxis(cube[bands].to_numpy(), 0, 2) - low) / (high - low)
            ax.imshow(np.clip(pixels, 0, 1), interpolation="nearest")
            ax.set_title(f"{name}, {state}", loc="left")
            ax.set_axis_off()
    figure.savefig(path)
