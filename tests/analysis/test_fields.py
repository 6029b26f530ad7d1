import numpy as np
import pytest

from torchsr.analysis import fields, grids


def waves(*angles):
    y, x = np.indices((48, 48))
    return sum(np.cos(0.5 * (x * np.cos(angle) + y * np.sin(angle))) for angle in np.radians(angles))


def test_a_hexagonal_map_scores_above_one_and_a_square_one_below_zero():
    holed = np.where(np.random.default_rng(0).random((48, 48)) < 0.1, np.nan, waves(10, 70, 130))
    assert min(grids.grid_score(grids.autocorrelogram(image)) for image in (waves(0, 60, 120), holed)) > 1
    assert grids.grid_score(grids.autocorrelogram(waves(0, 90))) < 0
    assert np.isnan(grids.grid_score(grids.autocorrelogram(np.ones((9, 9)))))


def test_an_autocorrelogram_is_the_correlation_at_each_shift():
    image = np.random.default_rng(0).random((7, 9))
    image[2, 3] = np.nan
    pairs = np.array([image[2:, :-1].ravel(), image[:-2, 1:].ravel()])
    assert grids.autocorrelogram(image)[6 + 2, 8 - 1] == pytest.approx(
        np.corrcoef(pairs[:, ~np.isnan(pairs.sum(0))])[0, 1]
    )


def test_information_size_and_correlation_have_their_closed_forms():
    places = np.arange(16).repeat(3)
    maps, visits = fields.rate_maps(
        places, np.column_stack([places < 4, np.ones(48), 0 * places, places % 8 == 0]), (4, 4)
    )
    assert fields.spatial_information(maps, visits) == pytest.approx([2, 0, 0, 3])
    assert (fields.main_fields(maps) > 0).sum((1, 2)).tolist() == [4, 16, 0, 1]
    alike = fields.population_correlation(maps)
    assert alike == pytest.approx(np.corrcoef(maps.reshape(4, -1).T))
    assert fields.representational_similarity(alike, alike**3) == pytest.approx(1, abs=1e-3)
    assert fields.splitter_index(maps, maps * np.array([1, 3, 1, 0])[:, None, None]) == pytest.approx([0, 0.5, 0, 1])


def test_the_eigenvectors_of_a_walk_on_a_line_are_cosines():
    walk = (np.eye(20, k=1) + np.eye(20, k=-1) + np.diag([1] + [0] * 18 + [1])) / 2
    vectors = grids.sr_eigenvectors(np.linalg.inv(np.eye(20) - 0.9 * walk), 4)
    cosines = np.cos(np.outer(range(4), np.arange(20) + 0.5) * np.pi / 20)
    assert abs((vectors * cosines).sum(1)) == pytest.approx(np.linalg.norm(cosines, axis=1))
