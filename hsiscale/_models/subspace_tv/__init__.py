from hsiscale._models.subspace_tv.model import SubspaceTV

__all__ = ["SubspaceTV"]
