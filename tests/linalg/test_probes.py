"""The squared norm of a symmetric matrix from random probes, against the dense one."""

import numpy as np
import pytest

import netreg as nr
from netreg.linalg.randomized._probes import squared_norm

N = 300
SPECTRA = {
    "flat": np.ones(N),
    "one large": np.append(100, np.ones(N - 1)),
    "ten large, of both signs": np.append(30 * (-1) ** np.arange(10), np.ones(N - 10)),
    "rank two": np.append([3, -1], np.zeros(N - 2)),
    "falling": 1 / np.arange(1, N + 1) ** 0.5,
}


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_a_few_batches_reach_the_error_allowed(spectrum):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    matrix, products = vectors * SPECTRA[spectrum] @ vectors.T, []

    def estimate(seed):
        return squared_norm(
            lambda block: products.append(1) or matrix @ block,
            N,
            lambda batch: np.random.default_rng([seed, batch]),
            lambda total: 0.015 * total,
        )

    totals, stated = np.array([estimate(seed) for seed in range(100)]).T / np.sum(matrix**2)
    errors = totals - 1
    assert errors.std() == pytest.approx(np.sqrt(np.mean(stated**2)), rel=0.3, abs=1e-9)
    assert abs(errors.mean()) < 0.005 and errors.std() < 0.018
    assert len(products) <= 8 * 100  # plain probes take 64 where one direction is large


def test_a_zero_matrix_has_no_norm():
    assert squared_norm(lambda block: 0 * block, N, np.random.default_rng, lambda _: 0.0) == (0, 0)


def test_probes_never_stop_short_of_the_error_allowed():
    products = []

    def estimate(allowed):
        return squared_norm(
            lambda block: products.append(1) or block + block[::-1],
            N,
            np.random.default_rng,
            lambda total: allowed * total,
        )

    assert estimate(0.0015)[0] == pytest.approx(2 * N, rel=0.006) and len(products) > 64
    with pytest.raises(nr.ConvergenceError, match="simulation error of .* is allowed"):
        estimate(1e-6)
