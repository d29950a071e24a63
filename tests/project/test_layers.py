import ast
import subprocess
import sys
from pathlib import Path

import pytest

import hsiscale

PACKAGE = Path(hsiscale.__file__).parent
BASICS = ["_version", "_errors", "_arrays", "_progress"]
LAYERS = ["_numerics", "_survey", "_models", "_tiling", "_cube", "_io", "_engine", "_output", "_quality", "_report"]
LAYERS += ["_pipeline", "_sensing", "_campaign", "_api", "_cli"]


def imports_of(layer):
    files = [*(PACKAGE / layer).rglob("*.py")] or [PACKAGE / f"{layer}.py"]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return modules | {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    used = {name.split(".")[1] for name in imports_of(layer) if name.startswith("hsiscale.")}
    assert used <= {*BASICS, *LAYERS[: LAYERS.index(layer) + 1]}


@pytest.mark.parametrize("layer", LAYERS[:4])
def test_the_numerics_know_nothing_of_files_or_dask(layer):
    assert not {name.split(".")[0] for name in imports_of(layer)} & {"dask", "xarray", "zarr", "rasterio", "pathlib"}


def test_the_commands_take_only_names_and_messages_from_behind_the_public_functions():
    inner = {name for name in imports_of("_cli") if name.startswith("hsiscale._")}
    names = {"hsiscale._models.registry", "hsiscale._quality.cases"}  # of the methods and the noises, for the help
    assert {name.split(".")[1] for name in inner - names} <= {*BASICS, "_cli"}


@pytest.mark.parametrize("modules", ["hsiscale, xarray", "xarray, hsiscale"])
def test_the_accessor_is_there_in_either_order_of_imports(modules):
    code = f"import {modules}; print(callable(xarray.DataArray([1]).hsi.restore))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    for name in set(hsiscale.__all__) - {"__version__"}:
        assert getattr(hsiscale, name).__doc__
        assert f"::: hsiscale.{name}\n" in manual
