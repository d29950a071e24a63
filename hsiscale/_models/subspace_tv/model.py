"""The default model: a robust fit to the scene's subspace, then vector TV on its few coefficient images."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._errors import HsiscaleError
from hsiscale._models.banding import banding_images
from hsiscale._models.base import Flag, Model, Solution, Tile
from hsiscale._models.spectra import Spectra
from hsiscale._models.subspace_tv import rare
from hsiscale._models.subspace_tv.smoothing import smooth
from hsiscale._numerics.autoregression import colour
from hsiscale._numerics.images import combine
from hsiscale._numerics.limits import keep_non_negative, most_to_remove, share_set_aside
from hsiscale._numerics.subspace import components, project
from hsiscale._survey.statistics import Statistics


@dataclass(frozen=True)
class SubspaceTV(Model):
    strength: float = 1.0
    iterations: int = 8
    noise: Spectra | None = None
    protect: Spectra | None = None

    overlap: ClassVar[int] = 8
    working_set: ClassVar[float] = 4.6
    corrects_stripes: ClassVar[bool] = True
    has_sparse_term: ClassVar[bool] = True
    predicts_clipped: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.strength < 0:
            raise HsiscaleError(f"strength is {self.strength}; give 0 or more, where 1 is the default")
        if self.iterations < 1:
            raise HsiscaleError(f"iterations is {self.iterations}; give 1 or more")

    def resolved(self, stats: Statistics) -> Self:
        self.assumed_noise(stats)
        self._protected(stats)
        return self

    def assumed_noise(self, stats: Statistics) -> Floats:
        if self.noise is None or not stats.active.any():
            return stats.noise
        noise = self.noise.on_active_bands("noise", stats)
        if len(noise) != 1 or (noise < 0).any():
            raise HsiscaleError("noise must be one deviation per band, none of them negative")
        return noise[0]

    def _protected(self, stats: Statistics) -> Floats | None:
        """An orthonormal basis of the target spectra, in noise units."""
        if self.protect is None:
            return None
        targets = self.protect.on_active_bands("protect", stats, outside=0) / stats.noise
        lengths = np.linalg.norm(targets, axis=1, keepdims=True)
        if self.protect.values.shape[1] == 1 or not lengths.all():
            raise HsiscaleError("protect needs spectra that are not zero in every restored band; check its values")
        directions, sizes, _ = np.linalg.svd((targets / lengths).T, full_matrices=False)
        return directions[:, sizes > 1e-6].astype(np.float32)

    def solve(self, tile: Tile, stats: Statistics) -> Solution:
        model = stats.subspace
        projection = project(tile.correctable(stats), model, *tile.corrections(stats), tile.discount(stats))
        if not projection.live.any():
            return Solution(np.broadcast_to(stats.mean[:, None, None], tile.data.shape))
        flags = projection.replaced((stats.bounds.ceiling - stats.mean) / stats.noise).view(np.uint8)
        flags *= np.uint8(Flag.OUTLIER)
        parts = components(projection, model)
        cube, basis, images, variance, level = parts.cube, parts.basis, parts.images, parts.variance, parts.level
        parts, foreign, set_aside = parts.without_foreign()
        live = parts.live
        if stats.streaks or stats.interference:
            banding = banding_images(parts, tile, stats)
            images -= banding
            cube -= combine(basis, banding, out=projection.fit)
            set_aside += cube[:, foreign]
            cube[:, ~live], images[:, ~live] = 0, 0

        extra, most = rare.local_directions(cube, basis, level, stats.autocorrelation)
        roughness, found = stats.roughness, combine(extra.T, cube)
        if extra.size:
            images, basis = np.concatenate([images, found]), np.hstack([basis, extra])
            variance = np.concatenate([variance, np.broadcast_to(level, found.shape)])
            roughness = np.append(roughness, rare.local_roughness(found, level, live))

        relative = (self.strength * self.assumed_noise(stats) / stats.noise).astype(np.float32)
        inflation = np.maximum(relative, 1) ** 2
        if inflation.max() > 1:
            variance *= (inflation @ basis**2)[:, None, None]
        odd = rare.odd_pixels(images, variance, model.whitened[1])
        excess = _excess_share(stats, len(images))
        of_excess = 0 if excess is None else images * excess
        # Apart, or a patch that adds its spectrum would change how the rest of the tile is smoothed.
        for some in np.s_[: stats.rank, stats.rank :]:
            smooth(images[some], variance[some], roughness[some], live, self.iterations, stats.autocorrelation)
        np.clip(images[stats.rank :].T, -most, most, out=images[stats.rank :].T)
        judged = images if excess is None else images * (1 - excess) + of_excess
        clean = combine(basis, judged, out=projection.fit)
        held = rare.held_energy(extra, found, images[stats.rank :])
        returned = rare.shares_to_return(cube, clean, held, level * inflation.mean(), odd, live)
        if excess is not None:
            combine(basis, images, out=clean)
        returned = np.maximum(returned, share_set_aside(parts.strangeness))
        clean[:, foreign] = cube[:, foreign] = set_aside
        if model.taps is not None:
            colour(clean, model.taps)
            colour(cube, model.taps)
        limits = most_to_remove(parts.strangeness, stats.rank)
        rare.to_cube_units(clean, cube, returned, limits, relative, *_scales(stats))
        keep_non_negative(clean, tile.data)
        if (protected := self._protected(stats)) is not None:
            rare.return_protected(clean, tile.data, flags, protected, stats.noise.astype(np.float32))
        return Solution(clean, self.iterations, flags=flags)


def _excess_share(stats: Statistics, count: int) -> Floats | None:
    """Of what is removed from each image, the share that its excess of noise explains. That is no sign of a signal."""
    if stats.component_noise is None:
        return None
    share = np.pad(1 - stats.component_noise**-0.5, (0, count - stats.rank))
    return share.astype(np.float32)[:, None, None]


def _scales(stats: Statistics) -> tuple[Floats, Floats]:
    return stats.noise.astype(np.float32), stats.mean.astype(np.float32)
