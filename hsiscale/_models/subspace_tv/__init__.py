from dataclasses import dataclass
import numpy as np
from hsiscale._models.base import Model, Solution

@dataclass(frozen=True)
class SubspaceTV(Model):
    strength: float = 1.0
    overlap = 10
    working_set = 2.0
    def resolved(self, stats): return self
    def solve(self, tile, stats):
        m, s, u = (a.astype("f4") for a in (stats.mean[:, None], stats.noise[:, None], stats.basis))
        w = np.nan_to_num((tile.data.reshape(len(m), -1) - m) / s)
        return Solution((u @ (u.T @ w) * s + m).reshape(tile.data.shape), 1)
