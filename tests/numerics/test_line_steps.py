import numpy as np

from hsiscale._numerics.line_steps import bridged

LINES = np.array([[[1, 2, 100, 200, 8, 9]]], "f4")
LIVE = np.ones((1, 6), bool)


def test_a_run_of_lines_is_interpolated():
    images, live = bridged(LINES, LIVE, np.array([0, 0, 1, 1, 0, 0.0]))
    np.testing.assert_allclose(images[0, 0], [1, 2, 4, 6, 8, 9], rtol=1e-5)
    assert live.all()


def test_a_line_is_bridged_in_part_and_at_the_border():
    images, _ = bridged(LINES, LIVE, np.array([1, 0, 0, 0.5, 0, 1]))
    np.testing.assert_allclose(images[0, 0], [2, 2, 100, 127, 8, 8], rtol=1e-5)


def test_an_empty_line_is_no_neighbour_and_a_missing_pixel_leaves_a_gap():
    live = np.array([[1, 1, 1, 0, 1, 1], [1, 0, 1, 0, 1, 1]], bool)
    images, live = bridged(np.repeat(LINES, 2, 1), live, np.array([0, 0, 1, 0, 0, 0.0]))
    assert images[0, 0, 2] == np.float32(2)
    assert live[:, 2].tolist() == [True, False]
