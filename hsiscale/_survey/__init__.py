"""The scene-wide statistics that keep all tiles consistent, from samples and mergeable sums."""
