"""Products with batches of signs that are never written out."""

import numpy as np
from scipy import sparse, stats

from netreg.linalg.randomized import _signs


def rng():
    return np.random.default_rng(3)


def test_products_with_words_equal_those_with_their_signs():
    first, second = (
        sparse.random_array((50, n), density=0.1, format="csr", random_state=n) for n in (31, 20)
    )
    signs = 2.0 * np.unpackbits(rng().integers(0, 256, (31, 2), np.uint8), axis=1) - 1
    words, x = _signs.sign_words(rng(), 31), rng().normal(size=(20, 16))
    np.testing.assert_array_equal(_signs.random_signs(rng(), 31), signs)
    np.testing.assert_allclose(_signs.signed_product(first, words), first @ signs, atol=1e-14)
    squares = np.sum(np.square([first @ signs - second @ x, second @ x]), axis=2)
    np.testing.assert_allclose(_signs.squared_gaps(first, words, second, x), squares)
    np.testing.assert_allclose(_signs.squared_gap(first, words, second, x), squares[0].sum())


def test_a_normal_batch_is_normal_and_uncorrelated():
    draws = _signs.normal_product(sparse.eye_array(120_000, format="csr"), rng())
    assert stats.kstest(draws.ravel(), "norm").statistic < 0.005
    np.testing.assert_allclose(np.cov(draws.T), np.eye(16), atol=0.02)
    assert abs(np.corrcoef(draws[1:].ravel() ** 2, draws[:-1].ravel() ** 2)[0, 1]) < 0.005
