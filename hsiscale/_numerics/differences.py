"""Forward differences with reflecting boundaries, and their adjoints, one flattened band at a time."""

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel


@kernel
def add_difference(band: Floats, stride: int, inside: Floats, out: Floats) -> None:
    """out += D band, along the direction that `stride` and `inside` describe."""
    ahead = band[stride:]
    for i in range(len(ahead)):
        out[i] += inside[i] * (ahead[i] - band[i])


@kernel
def add_difference_adjoint(values: Floats, stride: int, out: Floats) -> None:
    """out += D' values, for values that are zero where the difference would leave the tile."""
    for i in range(stride):
        out[i] -= values[i]
    ahead, target = values[stride:], out[stride:]
    for i in range(len(ahead)):
        target[i] += values[i] - ahead[i]


@kernel
def add_band_difference(cube: Floats, band: int, out: Floats) -> None:
    """out += the next band minus this one."""
    here, ahead = cube[band], cube[band + 1]
    for i in range(len(out)):
        out[i] += ahead[i] - here[i]


@kernel
def add_band_difference_adjoint(values: Floats, band: int, cube: Floats) -> None:
    here, ahead = cube[band], cube[band + 1]
    for i in range(len(values)):
        here[i] -= values[i]
        ahead[i] += values[i]
