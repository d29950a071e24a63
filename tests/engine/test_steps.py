from dataclasses import dataclass

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof
from runs import noisy_cube

from hsiscale._engine.plans import run_plan
from hsiscale._engine.windows import WindowReader
from hsiscale._numerics.parallel import IN_ORDER, Ended

CUBE = noisy_cube()
WINDOWS = [np.s_[0:30, 0:44], np.s_[30:60, 0:44]]


@dataclass
class Centred:
    mean: float
    parts: list


def centred(windows):
    return Centred(np.mean(windows), [window - np.mean(windows) for window in windows])


def variance(steps, windows):
    whole = steps.alone(centred, windows)
    return steps.run(np.mean, [steps.run(lambda a, b: np.mean((a - b) ** 2), part, whole.mean) for part in windows])


def run(plan):
    return run_plan("", plan, WindowReader(CUBE), WINDOWS)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_a_plan_gives_what_its_steps_give_in_order(scheduler):
    with dask.config.set(scheduler=scheduler):
        assert run(variance) == variance(IN_ORDER, [CUBE.values[:, *box].copy() for box in WINDOWS])
    assert run(variance) == pytest.approx(CUBE.values.var(), rel=1e-5)


def test_no_step_follows_the_one_that_ends_a_plan():
    def end(_):
        raise Ended("early")

    ran = []
    with pytest.raises(Ended, match="early"):
        run(lambda steps, windows: steps.run(ran.append, [steps.run(end, windows).part]))
    assert not ran


def test_a_plan_cannot_branch_on_a_result_that_is_not_there_yet():
    with pytest.raises(TypeError, match="cannot choose"):
        run(lambda steps, windows: steps.run(len, windows) or windows[0])


def test_dask_sees_the_size_of_arrays_within_a_result():
    sizes = {}
    with Callback(posttask=lambda key, result, *_: sizes.update({key[0].split("-")[1]: sizeof(result)})):
        run(variance)
    assert sizes["centred"] == pytest.approx(CUBE.nbytes, rel=0.01)
