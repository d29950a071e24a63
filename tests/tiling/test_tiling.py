from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsiscale._errors import HsiscaleError
from hsiscale._tiling import PANEL_CHUNKS, PANEL_SIDE, Axis, Tiling, blend, choose_sizes


@settings(max_examples=300)
@given(st.integers(1, 400), st.integers(1, 90), st.data())
def test_chunks_cover_the_axis_and_each_tile_holds_its_chunk_and_seam(length, tile, data):
    axis = Axis.even(length, tile, data.draw(st.integers(0, tile - 1)))
    line = range(length)
    assert [pixel for number in range(axis.count) for pixel in line[axis.chunk(number)]] == list(line)
    for number in range(axis.count):
        solved = line[axis.tile(number)]
        assert axis.side / 2 <= len(solved) <= axis.side <= tile
        assert {*line[axis.chunk(number)], *line[axis.seam(number)]} <= set(solved)
        assert set(line[axis.seam(number)]) <= set(line[axis.chunk(number + 1)])


def test_a_tile_as_large_as_the_scene_is_the_only_one():
    assert Tiling.even((100, 37), 100, 16).count == 1


@pytest.mark.parametrize("counts", [(1, 1), (3, 5000), (5000, 3), (70, 200)])
def test_panels_are_bounded_and_hold_every_chunk_once(counts):
    panels = list(Tiling(Axis(counts[0], 1), Axis(counts[1], 1)).panels())
    assert sorted(index for panel in panels for index in panel) == list(product(*map(range, counts)))
    for panel in panels:
        place = {index: number for number, index in enumerate(panel)}
        waits = [place[i, j] - place.get((i - 1, j - 1), place[i, j]) for i, j in panel]
        assert len(panel) <= PANEL_CHUNKS
        assert 0 <= min(waits) <= max(waits) <= PANEL_SIDE + 1


def test_the_four_weights_are_positive_and_sum_to_one():
    shapes = [(9, 8), (4, 8), (9, 3), (4, 3)]
    weights = [blend(*(np.full(shape, float(k == n)) for k, shape in enumerate(shapes))) for n in range(4)]
    np.testing.assert_allclose(sum(weights), 1, atol=1e-6)
    assert all((weight[:4, :3] > 0).all() for weight in weights)
    assert (np.diff(weights[0], axis=0) >= 0).all() and (weights[0][4:, 3:] == 1).all()


def test_an_infinity_that_passes_through_both_tiles_is_kept():
    assert np.isposinf(blend(np.full((1, 6), np.inf), None, np.full((1, 4), np.inf), None)).all()


def test_flags_come_from_the_nearer_tile():
    flags = blend(np.full((1, 6), 4, np.uint8), None, np.full((1, 4), 1, np.uint8), None)
    assert flags.tolist() == [[1, 1, 4, 4, 4, 4]]


def test_whichever_size_is_not_given_suits_the_other():
    assert choose_sizes(9, None, 16, 4000) == (9, 3)
    tile, overlap = choose_sizes(None, 300, 16, 4000)
    assert overlap == 300 < tile


@pytest.mark.parametrize(("tile", "overlap"), [(16, 16), (0, None), (2.5, None), (None, -1), ("8", None)])
def test_impossible_sizes_are_refused(tile, overlap):
    with pytest.raises(HsiscaleError, match=r"tile|overlap"):
        choose_sizes(tile, overlap, 8, 4000)


@given(st.integers(1, 200), st.integers(1, 60), st.data())
def test_the_weights_of_the_tiles_sum_to_one(length, tile, data):
    axis, total = Axis.even(length, tile, data.draw(st.integers(0, tile - 1))), np.zeros(length)
    for number in range(axis.count):
        total[axis.tile(number)] += axis.weights(number)
    np.testing.assert_allclose(total, 1, atol=1e-6)
