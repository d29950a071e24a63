"""Registers the accessor with xarray without importing it, which would make `hsiscale --help` five times slower."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def import_after(trigger: str, follower: str) -> None:
    """Import `follower` as soon as `trigger` has been imported."""
    if trigger in sys.modules:
        import_module(follower)
    else:
        sys.meta_path.insert(0, _Follow(trigger, follower))


class _Follow(MetaPathFinder, Loader):
    def __init__(self, trigger: str, follower: str) -> None:
        self._trigger, self._follower = trigger, follower
        self._searching = False
        self._loader: Any = None

    def find_spec(self, name: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != self._trigger or self._searching:
            return None
        self._searching = True
        try:
            spec = find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            self._loader, spec.loader = spec.loader, self
        return spec

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        sys.meta_path.remove(self)
        import_module(self._follower)
