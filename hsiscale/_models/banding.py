"""The streaks and the interference of a tile. No table holds them, so every method finds them in the tile itself."""

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._models.base import Tile
from hsiscale._numerics.interference import interference_images
from hsiscale._numerics.streaks import streak_images
from hsiscale._numerics.subspace import Components
from hsiscale._survey.statistics import Statistics


def banding_images(parts: Components, tile: Tile, stats: Statistics) -> Floats:
    """What they add to the coefficient images."""
    found = np.zeros(parts.images.shape, np.float32)
    if stats.streaks:
        found += streak_images(parts, stats.streaks, tile.row if abs(stats.streaks.heading) <= 45 else tile.column)
    if stats.interference:
        found += interference_images(parts.images - found, parts.live, stats.interference)
    return found
