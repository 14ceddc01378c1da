"""The tests of serial correlation and of equal variances, on projected errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xpanel.fitting.linear.design import Projection
from xpanel.fitting.white_noise import NoiseSums, spans, unit_terms
from xpanel.kernels.projection import Units


def projected(errors, observed, columns):
    return Projection(observed, Units([errors * observed], columns[..., np.newaxis], observed))


def outcomes(projection):
    errors = projection.residuals[0]
    starts = spans(projection.observed.any(axis=1), errors.shape[1])
    return NoiseSums.of(unit_terms(projection, errors, starts), errors).tests()


def sample(seed, n_units=300, n_periods=10, persistence=0.0, growth=0.0):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(n_periods, n_units)) * rng.uniform(0.5, 2, n_units)
    errors[1:] += persistence * errors[:-1]
    errors *= np.linspace(1, 1 + growth, n_periods)[:, np.newaxis]
    columns = np.vstack([np.ones(n_periods), rng.normal(size=(2, n_periods))])
    return errors, rng.random(errors.shape) > 0.2, columns


def test_the_statistics_are_those_of_each_units_own_matrices():
    errors, observed, columns = sample(0, 80)
    serial, squares = [], []
    for own, rows in zip(errors.T, observed.T, strict=True):
        basis = (columns * rows).T
        left = np.diag(rows) - basis @ np.linalg.pinv(basis)
        rest = left @ own
        excess = np.outer(rest, rest) - left * (rest @ rest) / max(left.trace(), 1)
        serial.append(excess.trace(1))
        squares.append(excess.diagonal()[1:])
    total, gram = np.sum(squares, axis=0), np.transpose(squares) @ squares
    expected = [np.sum(serial) / np.linalg.norm(serial), total @ np.linalg.solve(gram, total)]
    found = outcomes(projected(errors, observed, columns))
    assert_allclose([test.statistic for test in found.values()], expected)
    assert found["equal_variances"].df == 9


@pytest.mark.parametrize("shape", [(300, 10), (40, 60)])
def test_both_have_their_size(shape):
    found = [outcomes(projected(*sample(seed, *shape))).values() for seed in range(300)]
    rates = np.mean([[test.pvalue < 0.05 for test in tests] for tests in found], axis=0)
    assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 300))


def test_each_finds_its_fault():
    assert outcomes(projected(*sample(0, persistence=0.5)))["serial_correlation"].pvalue < 1e-4
    assert outcomes(projected(*sample(0, growth=1)))["equal_variances"].pvalue < 1e-4


def test_one_degree_of_freedom_tells_nothing():
    errors, observed, columns = sample(0, n_periods=4)
    found = outcomes(projected(errors, np.ones_like(observed), columns))
    assert np.isnan([[test.statistic, test.pvalue] for test in found.values()]).all()
