"""The public scenes that the benchmarks use, and the simulated one that stands in for them.

    python benchmarks/scenes.py [--scenes FOLDER]

Prints the tables of docs/scenes.md. With a folder, it checks each file in it instead.
"""

import argparse
import hashlib
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import hsiscale

SIMULATED = "simulated"
REFERENCES = ("reno", "jasper", "urban")  # quiet enough to serve as the truth under added noise


@dataclass(frozen=True)
class Scene:
    title: str
    credit: str
    repository: str  # on GitHub
    files: dict[str, str]  # the SHA-256 of each; the first is the one to open


CATALOGUE = {
    "reno": Scene(
        "Reno",
        "SpecTIR",
        "MinghuaWang123/l0-l1HTV-for-HSI-denoising",
        {"Reno150-150-100.mat": "0097796ab1eb323fa73e8b8d6fbdeb431a47ec71f9b7c0c5ba0646cf650f086a"},
    ),
    "jasper": Scene(
        "Jasper Ridge",
        "AVIRIS, NASA JPL",
        "ricardoborsoi/MUA_SparseUnmixing",
        {"jasperRidge2_R198.mat": "0e4118a6452f6044978a8ca3762fb0f791115467904936d463c4e111e56e682e"},
    ),
    "urban": Scene(
        "HYDICE Urban",
        "HYDICE; target labels as published there",
        "sxt1996/HYDICE",
        {"HYDICE-urban.mat": "a998766a7180bcacaf5d2163d57857726d80b42f64b490083de85f072b593f4b"},
    ),
    "pavia": Scene(
        "Pavia",
        "ROSIS, by courtesy of P. Gamba",
        "lzw-lzw/Hyperspectral-anomaly-detection-methods",
        {"pavia-bridge.mat": "31b7dd1877bfd8b0588cabbe2140bac39329ff70a0683431ada5c61f1d241d0f"},
    ),
    "muufl": Scene(
        "MUUFL",
        "The MUUFL Gulfport campaign",
        "I3ab/TAEF",
        {"MUUFL.mat": "daa71852a18b409393961bea5d696a2ee0a74ff44d2b76dbbd32a1c2363c8d4b"},
    ),
    "abu-airport": Scene(
        "ABU airport 1",
        "AVIRIS, NASA JPL; target labels of the Airport-Beach-Urban set",
        "sxt1996/Airport-Beach-Urban-ABU",
        {"abu-airport-1.mat": "0705395c9922948083bdd60a2889300c30d17d901648849705b4f35157b8c780"},
    ),
    "abu-urban": Scene(
        "ABU urban 1",
        "AVIRIS, NASA JPL; target labels of the Airport-Beach-Urban set",
        "sxt1996/Airport-Beach-Urban-ABU",
        {"abu-urban-1.mat": "951d8d9c405d7ae200634dfd5244586545c01a561b1028f0e65e09e562523942"},
    ),
    "abu-beach": Scene(
        "ABU beach 1",
        "AVIRIS, NASA JPL; target labels of the Airport-Beach-Urban set",
        "sxt1996/Airport-Beach-Urban-ABU",
        {"abu-beach-1.mat": "b1fa88474fbc06f2e654e4452d8f7f98757c199197e2b7fec1977a5c5753fcb0"},
    ),
    "aviris-lake": Scene(
        "AVIRIS lake",
        "AVIRIS, NASA JPL",
        "GatorSense/hsi_toolkit_py",
        {"a_hsi_img_for_VI_demo.mat": "ea49881e412413604eed0c0342c58ea58b9d9c4027087f9e4069183d5027cc0c"},
    ),
    "enmap": Scene(
        "EnMAP",
        "EnMAP L2A of Potsdam, DLR",
        "EnMAP-Box/enmap-box",
        {"enmap_potsdam_mosaic.tif": "3338fd40777c3f8f51214ad02214a6af9f866f679a6489000fe10ba86460488c"},
    ),
    "vims": Scene(
        "VIMS",
        "Cassini VIMS, NASA",
        "seignovert/pyvims",
        {
            "vims_v1787314297.img": "0bf271fd7096a00b346d2a99ac0143f0a7f4869c66dec604fa25be3cbf8dd48d",
            "vims_v1787314297.hdr": "285c74fc018a559e23a079a813012b35101b323ca5de50f0c3c137f4c5b903df",
        },
    ),
    "simu": Scene(
        "Synthetic Indian Pines",
        "Made by the authors of LRTDTV",
        "zhaoxile",
        {"simu_indian.mat": "a0a6c8f8ee891d177a0374281e8269e610e64b4ab74119a4e0d64639efde9e2d"},
    ),
}


class Scenes:
    """The scenes in a folder, at any depth. Without a folder, every name stands for a simulated scene."""

    def __init__(self, folder):
        self.folder = folder
        if folder is None:
            print("No --scenes were given, so this runs on a SIMULATED scene. These are not the manual's figures.\n")
        elif not folder.is_dir():
            sys.exit(f"{folder} is not a folder; docs/scenes.md says what --scenes should hold")

    def among(self, names):
        """Those of the names that the folder has. It says which are left out, and checks the others at once."""
        if self.folder is None:
            return [SIMULATED]
        present = [name for name in names if all(any(self.folder.rglob(file)) for file in CATALOGUE[name].files)]
        if not present:
            sys.exit(f"{self.folder} has none of these scenes: {', '.join(names)}; see docs/scenes.md")
        if absent := [name for name in names if name not in present]:
            print(f"Left out, since {self.folder} lacks them: {', '.join(absent)}.\n")
        for name in present:
            self.path(name)
        return present

    def path(self, name):
        checked = [self._checked(file, digest) for file, digest in CATALOGUE[name].files.items()]
        return checked[0]

    def _checked(self, file, digest):
        paths = sorted(self.folder.rglob(file))
        if not paths:
            sys.exit(f"{self.folder} has no {file}; docs/scenes.md says where it comes from")
        if (found := hashlib.sha256(paths[0].read_bytes()).hexdigest()) != digest:
            sys.exit(f"{paths[0]} is not the file that docs/scenes.md lists: its SHA-256 is {found}, not {digest}")
        return paths[0]

    def delivered(self, name):
        """(band, y, x) in its own units and with its own noise, which for the simulated scene is `banded`."""
        if self.folder is None:
            return simulated("banded")
        return hsiscale.open_cube(self.path(name)).to_numpy()

    def truth(self, name, side=None, bands=None):
        """The upper left corner, with evenly spaced bands that are each scaled from 0 to 1."""
        cube = (simulated("none") if self.folder is None else self.delivered(name))[:, :side, :side]
        if bands and bands < len(cube):
            cube = cube[np.linspace(0, len(cube) - 1, bands).round().astype(int)]
        return (cube - cube.min((1, 2), keepdims=True)) / np.ptp(cube, (1, 2), keepdims=True)


def simulated(noise):
    return hsiscale.simulate(noise=noise, lines=120, columns=120, bands=100).to_numpy()


def title(name):
    return "Simulated" if name == SIMULATED else CATALOGUE[name].title


def labelled(values):
    return xr.DataArray(values, dims=("band", "y", "x"))


def with_noise(truth, case, seed=0):
    """A case of `hsiscale.simulate`, or `white-LEVEL`.

    A trace of further noise leaves no impulse or dead element at an exact value, which would give it away.
    """
    asked = {"gaussian": float(case.removeprefix("white-"))} if case.startswith("white-") else {"noise": case}
    noisy = hsiscale.simulate(labelled(truth), **asked, seed=seed).compute()
    return hsiscale.simulate(noisy, gaussian=1e-4, seed=seed + 1).compute()


def mpsnr(truth, estimate):
    """In dB, for a peak of 1. A sample that the estimate lacks makes it NaN."""
    squares = np.square(np.asarray(estimate) - truth).mean((1, 2), dtype=np.float64)
    return float(-10 * np.log10(squares).mean())


def parser_for(description, scenes=()):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scenes", type=Path, metavar="FOLDER", help="holds the files that docs/scenes.md lists")
    if scenes:
        parser.add_argument("--only", nargs="+", choices=scenes, default=scenes, help="the scenes to use")
    return parser


def row(*cells):
    """Of a Markdown table."""
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def print_catalogue():
    heading("Scene", "Name in commands", "Credit", "Origin on GitHub")
    for name, scene in CATALOGUE.items():
        row(scene.title, f"`{name}`", scene.credit, f"[{scene.repository}](https://github.com/{scene.repository})")
    print()
    heading("File", "SHA-256")
    for scene in CATALOGUE.values():
        for file, digest in scene.files.items():
            row(f"`{file}`", f"`{digest}`")


if __name__ == "__main__":
    if folder := parser_for(__doc__).parse_args().scenes:
        print("The checksums are right for:", ", ".join(Scenes(folder).among(CATALOGUE)))
    else:
        print_catalogue()
