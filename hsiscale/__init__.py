"""Restore hyperspectral scenes too large for memory."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

import xarray as _xr

from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._version import VERSION as __version__

if TYPE_CHECKING:
    from hsiscale._api.describing import info
    from hsiscale._api.quality import compare, report, simulate
    from hsiscale._api.restoring import load_statistics, restore, survey
    from hsiscale._api.saving import plan, run, save
    from hsiscale._api.sensing import reconstruct, sense
    from hsiscale._io.opening import open_cube
    from hsiscale._survey.statistics import Statistics

__all__ = [
    "HsiscaleError",
    "HsiscaleWarning",
    "Statistics",
    "__version__",
    "compare",
    "info",
    "load_statistics",
    "open_cube",
    "plan",
    "reconstruct",
    "report",
    "restore",
    "run",
    "save",
    "sense",
    "simulate",
    "survey",
]

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "_api.describing": ("info",),
    "_api.quality": ("compare", "report", "simulate"),
    "_api.restoring": ("load_statistics", "restore", "survey"),
    "_api.saving": ("plan", "run", "save"),
    "_api.sensing": ("reconstruct", "sense"),
    "_io.opening": ("open_cube",),
    "_survey.statistics": ("Statistics",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"hsiscale.{home}"), name)
    raise AttributeError(f"module 'hsiscale' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


@_xr.register_dataset_accessor("hsi")
@_xr.register_dataarray_accessor("hsi")
class _Accessor:
    """The package's functions as methods of a cube."""

    def __init__(self, cube: Any) -> None:
        self._cube = cube

    def survey(self, **options: Any) -> "Statistics":
        """As `hsiscale.survey`."""
        return __getattr__("survey")(self._cube, **options)

    def restore(self, *arguments: Any, **options: Any) -> Any:
        """As `hsiscale.restore`."""
        return __getattr__("restore")(self._cube, *arguments, **options)

    def save(self, path: Any, **options: Any) -> None:
        """As `hsiscale.save`."""
        __getattr__("save")(self._cube, path, **options)

    def plot_rgb(self, ax: Any = None) -> Any:
        """Draw a quick look in true colour."""
        from hsiscale._report.views import plot_rgb

        return plot_rgb(self._cube, ax)

    def plot_spectrum(self, ax: Any = None, **options: Any) -> Any:
        """Draw the spectra of a few pixels, such as `cube[:, 10, 20]`, against wavelength and without the bad bands."""
        from hsiscale._report.views import plot_spectrum

        return plot_spectrum(self._cube, ax, **options)
