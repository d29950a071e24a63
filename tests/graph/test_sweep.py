import threading
import weakref

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from hsiscale import _tiling
from hsiscale._graph.sweep import Threads, sweep
from hsiscale._graph.tiles import Job, Outcome, TileGraph
from hsiscale._graph.windows import WindowReader
from hsiscale._tiling import Tiling


class Watch:
    """An identity solver that counts the tiles alive, and a sink that assembles the chunks."""

    def __init__(self, data):
        self.tiling = Tiling.even(data.shape[1:], 6, 2)
        self.result, self.alive, self.most, self.solved = np.zeros(data.shape), weakref.WeakValueDictionary(), 0, 0
        self.lock = threading.Lock()
        reader = WindowReader(xr.DataArray(data, dims=("band", "y", "x")))
        self.graph = TileGraph(reader, Job(self.tiling, self.solve, self.deliver))

    def solve(self, data, row, column, weights):
        with self.lock:
            self.solved += 1
            self.alive[self.solved] = data
            self.most = max(self.most, len(self.alive))
        return {"cube": data}, Outcome()

    def deliver(self, index, layers, outcome):
        self.result[:, *self.tiling.chunk(index)] = layers["cube"]


def ramp(rows, columns):
    return np.arange(rows * columns, dtype="f4").reshape(1, rows, columns)


@pytest.mark.parametrize("shape", [(12, 400), (400, 12), (70, 70)])
def test_tiles_in_flight_are_bounded_whatever_the_scenes_shape(shape):
    watch = Watch(ramp(*shape))
    sweep(watch.graph, set(), Threads(workers=3, in_flight=4), "test")
    np.testing.assert_array_equal(watch.result, ramp(*shape))
    assert watch.solved == watch.tiling.count
    assert watch.most <= 5  # the scheduler may still name the last result


def test_chunks_of_a_dask_input_are_computed_no_sooner_than_needed():
    ahead = []

    def note(block, block_id=None):
        ahead.append(block_id[1] - watch.solved)
        return block

    watch = Watch(da.from_array(ramp(200, 6), (1, 4, 6)).map_blocks(note, meta=ramp(0, 0)))
    sweep(watch.graph, set(), Threads(workers=3, in_flight=4), "test")
    np.testing.assert_array_equal(watch.result, ramp(200, 6))
    assert len(ahead) == 50 and max(ahead) <= 5


def test_panels_join_without_a_trace(monkeypatch):
    monkeypatch.setattr(_tiling, "PANEL_SIDE", 3)
    monkeypatch.setattr(_tiling, "PANEL_CHUNKS", 12)
    watch = Watch(ramp(40, 30))
    job = Job(watch.tiling, lambda data, row, column, _: ({"cube": data + row * column}, Outcome()), watch.deliver)
    graph = TileGraph(watch.graph.reader, job)
    sweep(graph, set(), Threads(2, 4), "test")
    in_panels = watch.result.copy()
    monkeypatch.undo()
    sweep(graph, set(), Threads(2, 4), "test")
    np.testing.assert_array_equal(in_panels, watch.result)


def test_a_graph_of_100_000_tiles_makes_only_the_tasks_that_are_asked_for(monkeypatch):
    made, make = [], TileGraph.__getitem__
    monkeypatch.setattr(TileGraph, "__getitem__", lambda graph, key: made.append(key) or make(graph, key))
    reader = WindowReader(xr.DataArray(ramp(1600, 1000), dims=("band", "y", "x")))
    job = Job(
        Tiling.even((1600, 1000), 6, 2), lambda data, *_: ({"cube": data}, Outcome()), lambda *chunk: chunk[1]["cube"]
    )
    array = TileGraph(reader, job).array()
    assert array.npartitions == 100_000 and not made
    assert array[0, 801, 501].compute() == 801_501
    assert len(made) < 30
