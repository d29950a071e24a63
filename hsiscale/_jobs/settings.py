import shlex
from dataclasses import dataclass, field, fields
from typing import Any

from hsiscale._models.registry import DEFAULT_METHOD

_READING = ("variable", "nodata", "bad_bands", "window", "bbox")
_WRITING = ("zarr_format", "dtype", "interleave", "cog", "ortho", "flags", "residual")
_NO_EFFECT_ON_THE_RESULT = ("workers", "memory", "scheduler", "overwrite")


@dataclass(frozen=True)
class Settings:
    """The options of `hsiscale restore`, which are also the keys of a recipe."""

    method: str = DEFAULT_METHOD
    parameters: dict[str, Any] = field(default_factory=dict)
    tile: int | None = None
    overlap: int | None = None
    stats: str | None = None
    mask: str | None = None
    saturation: float | None = None
    workers: int | None = None
    memory: str | None = None
    scheduler: str | None = None
    variable: str | None = None
    nodata: float | None = None
    bad_bands: str | None = None
    window: str | None = None
    bbox: str | None = None
    zarr_format: int = 2
    dtype: str | None = None
    interleave: str | None = None
    cog: bool = False
    ortho: bool = False
    flags: bool = False
    residual: bool = False
    overwrite: bool = False

    @property
    def reading(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _READING if getattr(self, name) is not None}

    @property
    def seen(self) -> dict[str, Any]:
        """What decides the samples that a run sees. Only what is given counts, so that earlier digests still match."""
        left_out = {"mask": self.mask, "saturation": self.saturation}
        return self.reading | {name: value for name, value in left_out.items() if value is not None}

    @property
    def writing(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _WRITING if getattr(self, name) != getattr(Settings, name)}

    def command(self, source: str, target: str) -> str:
        """The command line that gives the same result on any machine."""
        words = ["hsiscale", "restore", source, target]
        for option in fields(self):
            value, flag = getattr(self, option.name), f"--{option.name.replace('_', '-')}"
            if option.name == "parameters":
                words += [word for name, given in value.items() for word in ("--set", f"{name}={given}")]
            elif value != option.default and option.name not in _NO_EFFECT_ON_THE_RESULT:
                words += [flag] if value is True else [flag, str(value)]
        return shlex.join(words)
