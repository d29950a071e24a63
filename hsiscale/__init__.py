"""Restore hyperspectral scenes too large for memory."""

from importlib import import_module
from typing import Any

from hsiscale._version import VERSION as __version__

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "HsiscaleError": "_errors",
    "HsiscaleWarning": "_errors",
    "Statistics": "_survey.statistics",
    "compare": "_quality.compare",
    "load_statistics": "_api.survey",
    "open_cube": "_formats.opening",
    "reconstruct": "_api.sensing",
    "report": "_report.page",
    "restore": "_api.restore",
    "save": "_api.save",
    "sense": "_api.sensing",
    "survey": "_api.survey",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hsiscale' has no attribute {name!r}")
    return getattr(import_module(f"hsiscale.{_HOMES[name]}"), name)
