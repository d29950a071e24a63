from importlib import import_module
from typing import TYPE_CHECKING

from hsiscale._errors import unknown_name

if TYPE_CHECKING:
    from hsiscale._models.base import Model

DEFAULT_METHOD = "subspace-tv"

# Named rather than imported, so that listing the methods costs nothing.
METHODS = {
    DEFAULT_METHOD: "subspace_tv.SubspaceTV",
    "l0l1htv": "l0l1htv.L0L1HTV",
    "hsstv": "hsstv.HSSTV",
    "csswhtv": "csswhtv.CSSWHTV",
    "e3dtv": "e3dtv.E3DTV",
    "lrdstv": "lrdstv.LRDSTV",
}


def model_class(method: str) -> type["Model"]:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    module, name = METHODS[method].split(".")
    return getattr(import_module(f"hsiscale._models.{module}"), name)
