import numpy as np
import pytest

import netreg as nr
from netreg.linalg import _solver
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.direct import _dense, _ordering
from netreg.linalg.iterative import _iterative, _slow_modes
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.randomized import _leverage
from netreg.linalg.randomized._projection import RandomInverse

KINDS = ["laplacian", "two-way", "three-way", "slopes"]


def system(kind, n=90, m=700):
    rng = np.random.default_rng(0)
    third = n // 3
    blocks = [rng.integers(third, size=m) + third * s for s in range(3)]
    signs = None
    if kind == "laplacian":
        a = np.r_[np.arange(n), rng.integers(n, size=m - n)]
        columns, values, signs = [a, (a + rng.integers(1, n, m)) % n], [[1.0, -1.0]], np.ones(n)
    elif kind == "two-way":
        n = 2 * third
        columns, values, signs = blocks[:2], [[1.0, 1.0]], np.repeat([1.0, -1.0], third)
    elif kind == "three-way":
        columns, values = blocks, [[1.0, 1.0, 1.0]]
    else:
        columns = [blocks[0], blocks[1], blocks[1] + third]
        values = np.column_stack([np.ones((m, 2)), rng.normal(size=m)])
    rows = SparseRows(np.column_stack(columns).astype(np.int32), np.array(values), n)
    weights = rng.uniform(0.1, 5, m)
    x = rows.tocsr().toarray()
    return Solver(rows, weights, signs), x, np.linalg.pinv(x.T @ (x * weights[:, None]), 1e-11)


@pytest.fixture(params=[(2, 800), (12, 800), (12, 10), (200, 800)], ids=str)
def depth(request, monkeypatch):
    """Vary how much is left to the core, and give the dense step several panels."""
    monkeypatch.setattr(_solver, "SPARSE_DEGREE", request.param[0])
    monkeypatch.setattr(_solver, "SMALL_CORE", request.param[1])
    monkeypatch.setattr(_solver, "DENSE_DEGREE", 35)
    monkeypatch.setattr(_dense, "_PANEL", 7)


@pytest.mark.parametrize("kind", KINDS)
def test_solves_inverse_and_sandwich_equal_the_pseudoinverse(kind, depth):
    solver, x, inverse = system(kind)
    rng = np.random.default_rng(1)
    rhs, variances = x.T @ rng.normal(size=(len(x), 19)), rng.normal(size=len(x))
    np.testing.assert_allclose(x @ solver.solve(rhs), x @ inverse @ rhs, atol=1e-9)
    exact, hat = solver.exact(), x @ inverse @ x.T
    assert exact.rank == np.linalg.matrix_rank(x)
    np.testing.assert_allclose(solver.gram.quadratic(exact.selected), np.diag(hat), atol=1e-11)
    sandwich = exact.sandwich(solver.gram.assemble(variances))
    np.testing.assert_allclose(solver.gram.quadratic(sandwich), hat**2 @ variances, atol=1e-11)


@pytest.mark.parametrize("slow", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_random_inverse_is_unbiased_for_the_inverse_that_it_solves_with(kind, slow, monkeypatch):
    monkeypatch.setattr(_slow_modes, "_SLOW", slow)
    solver, x, _ = system(kind)
    assert (solver.slow_modes is None) == (slow == 0)
    random = RandomInverse(solver, Algorithm("projection"))
    inverse, pattern = random.solve(np.eye(solver.size)), solver.pattern
    variances = np.random.default_rng(2).uniform(size=len(x))
    meat = solver.gram.assemble(variances)
    draws = np.array([random.sandwich(meat, batch) for batch in range(300)])
    for sample, truth in zip(
        draws.swapaxes(0, 1), (inverse, inverse @ (x.T * variances) @ x @ inverse)
    ):
        error = sample - np.r_[truth.diagonal(), truth[pattern.rows, pattern.cols]]
        assert error.std(axis=0).max() > 0
        for summary in (error, error.sum(axis=1)):
            assert (np.abs(summary.mean(axis=0)) <= 5 * summary.std(axis=0) / 300**0.5 + 1e-9).all()


def grid_solver(side):
    node = np.arange(side * side).reshape(side, side)
    ends = np.r_[
        np.c_[node[:-1].ravel(), node[1:].ravel()], np.c_[node[:, :-1].ravel(), node[:, 1:].ravel()]
    ]
    rows = SparseRows(ends.astype(np.int32), np.array([[1.0, -1.0]]), side * side)
    return Solver(rows, np.random.default_rng(0).lognormal(0, 1, len(ends)), np.ones(side * side))


def test_a_grid_converges_in_few_steps(monkeypatch):
    monkeypatch.setattr(_iterative, "MAX_ITERATIONS", 70)  # diagonal scaling needs hundreds
    solver = grid_solver(150)
    truth = np.random.default_rng(1).normal(size=solver.size)
    rhs = solver.rows.transposed_dot(solver.weights * solver.rows.dot(truth))
    assert not solver.is_small
    assert np.ptp(solver.solve(rhs[:, None])[:, 0] - truth) < 1e-7


def test_a_solver_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(_iterative, "MAX_ITERATIONS", 3)
    solver = grid_solver(100)
    with pytest.raises(nr.ConvergenceError, match="after 3 iterations"):
        solver.solve(solver.rows.transposed_dot(solver.weights)[:, None])


def test_a_weak_link_keeps_its_precision():
    ends = np.array([[0, 1], [1, 2], [2, 3]], np.int32)
    weights = np.array([1e9, 1e-9, 1e9])
    solver = Solver(SparseRows(ends, np.array([[1.0, -1.0]]), 4), weights, np.ones(4))
    solution = solver.solve(np.array([[0], [1e-9], [-1e-9], [0]]))[:, 0]
    assert solution[0] - solution[3] == pytest.approx(1, rel=1e-12)


def test_exact_is_refused_when_its_core_cannot_fit(monkeypatch):
    monkeypatch.setattr(_solver, "memory_limit", lambda: 1e4)
    monkeypatch.setattr(_solver, "SMALL_CORE", 10)
    monkeypatch.setattr(_solver, "DENSE_DEGREE", 0)
    with pytest.raises(nr.TooLargeError, match="algorithm='projection'"):
        system("laplacian")[0].exact()


@pytest.mark.parametrize("link, by_sweeps", [(1.0, True), (1e-4, False)])
def test_a_dense_table_is_solved_by_sweeps_unless_they_are_slow(link, by_sweeps, monkeypatch):
    monkeypatch.setattr("netreg.linalg._solver.SMALL_CORE", 0)
    rng = np.random.default_rng(0)
    i, j = np.nonzero(rng.random((60, 60)) < 0.9)
    weights = rng.uniform(1, 2, len(i)) * np.where(i // 30 == j // 30, 1, link)
    rows = SparseRows(np.column_stack([i, j + 60]).astype(np.int32), np.ones((1, 2)), 120)
    solver, x = Solver(rows, weights, np.repeat([1.0, -1.0], 60)), rows.tocsr().toarray()
    rhs = x.T @ (weights[:, None] * rng.normal(size=(len(i), 2)))
    expected = np.linalg.pinv(x.T * weights @ x, 1e-12) @ rhs
    np.testing.assert_allclose(x @ solver.solve_for_fit(rhs), x @ expected, atol=1e-7)
    assert ("fringe" not in vars(solver)) == by_sweeps


@pytest.fixture
def all_core(monkeypatch):
    monkeypatch.setattr(_solver, "SPARSE_DEGREE", 2)
    monkeypatch.setattr(_solver, "SMALL_CORE", 0)


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize("kind", KINDS)
def test_single_precision_gives_the_accuracy_and_the_normalization_of_double(
    kind, scale, all_core, monkeypatch
):
    def solved(large):
        monkeypatch.setattr(_iterative, "_LARGE_CORE", large)
        solver, x, inverse = system(kind)
        solver = Solver(solver.rows, solver.weights * scale, solver.signs)
        rhs = x.T @ np.random.default_rng(1).normal(size=(len(x), 16)) * 10.0 ** np.arange(-8, 8)
        rhs[:, 3], size = 0, 10.0 ** np.arange(-8, 8)
        found = solver.solve(rhs, 1e-8) * scale / size
        np.testing.assert_allclose(x @ found, x @ inverse @ rhs / size, atol=1e-7)
        np.testing.assert_allclose(
            solver.solve(rhs[:, :3]) * scale / size[:3], found[:, :3], atol=1e-7
        )
        return found, "_single" in vars(solver.iterative)

    (single, is_used), (double, is_used_anyway) = solved(0), solved(10**9)
    assert is_used and not is_used_anyway
    np.testing.assert_allclose(single, double, atol=1e-7)


def test_rounding_just_above_the_tolerance_needs_no_null_space(monkeypatch):
    """On millions of rows with three terms, the sums err by more than `TIGHT`."""
    monkeypatch.setattr(_solver, "SMALL_CORE", 0)
    (solver, x, inverse), rng = system("three-way"), np.random.default_rng(1)
    rhs = x.T @ rng.normal(size=(len(x), 3))
    found = solver.solve(rhs * (1 + [0, 5e-10, 1e-9] * rng.normal(size=rhs.shape)))
    np.testing.assert_allclose(x @ found, x @ inverse @ rhs, atol=1e-7)
    assert "null_basis" not in vars(solver.iterative)


@pytest.mark.parametrize("outside", [1e-8, 1.0])
@pytest.mark.parametrize("kind", ["three-way", "slopes"])
def test_rounding_outside_the_range_does_not_stop_a_solve(kind, outside, all_core):
    solver, x, inverse = system(kind)
    rhs = x.T @ np.random.default_rng(1).normal(size=(len(x), 1))
    null = np.linalg.svd(x)[2][-1]
    found = solver.solve(rhs + outside * (solver.diagonal * null)[:, None])
    np.testing.assert_allclose(x @ found, x @ inverse @ rhs, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_split_into_the_fringe_and_the_core(kind, monkeypatch):
    monkeypatch.setattr(_solver, "SPARSE_DEGREE", 18)
    solver, x, inverse = system(kind, m=400)
    near, core = (part.toarray() for part in solver.fringe.split(solver.rows))
    assert near.any() and core.any()
    hat = near @ near.T + core @ solver.exact().solve_core(core.T.copy())
    np.testing.assert_allclose(hat, x @ inverse @ x.T, atol=1e-10)
    root, reduced = solver.core_root(), solver.fringe.core
    np.testing.assert_allclose(
        (root @ root.T).toarray(), reduced.pattern.matrix(reduced.values).toarray(), atol=1e-10
    )


def test_thinning_the_cliques_changes_the_core_and_no_leverage(monkeypatch):
    monkeypatch.setattr(_solver, "SMALL_CORE", 10)
    within = np.column_stack(np.triu_indices(20, 1))
    links = 20 * np.c_[np.arange(5), np.arange(1, 6)]
    ends = np.vstack([*(within + 20 * k for k in range(6)), links]).astype(np.int32)

    def core_size(degree):
        monkeypatch.setattr(_ordering, "_THINNING_DEGREE", degree)
        rows = SparseRows(ends, np.array([[1.0, -1.0]]), 120)
        solver = Solver(rows, np.ones(len(ends)), np.ones(120))
        leverages = solver.gram.quadratic(solver.exact().selected)
        np.testing.assert_allclose(leverages, np.r_[np.full(6 * len(within), 2 / 20), np.ones(5)])
        return solver.fringe.core.pattern.size

    assert core_size(64) < core_size(0) == 120


def test_either_preconditioner_gives_the_same_solution(all_core, monkeypatch):
    def solved(steps):
        monkeypatch.setattr(_iterative, "_TRIAL_STEPS", steps)
        solver, x, _ = system("laplacian")
        rhs = x.T @ np.random.default_rng(1).normal(size=(len(x), 3))
        return solver.solve(rhs), solver.iterative.is_preconditioned

    (by_cholesky, is_used), (by_diagonal, is_used_anyway) = solved(1), solved(25)
    assert is_used and not is_used_anyway
    np.testing.assert_allclose(by_cholesky, by_diagonal, atol=1e-9)


def test_a_dense_inverse_is_the_same_on_one_thread_and_on_all(monkeypatch):
    expected = system("three-way")[0].exact().selected
    monkeypatch.setattr(_dense, "_SMALL", 0)
    np.testing.assert_allclose(system("three-way")[0].exact().selected, expected, atol=1e-12)


def test_leverages_that_could_be_one_are_solved_for_and_the_others_are_drawn(all_core):
    solver = system("laplacian")[0]
    exact = solver.gram.quadratic(solver.exact().selected)
    is_near_one = np.arange(len(exact)) % 2 == 0
    heaviest = np.where(is_near_one, 0.999, 0.1) / exact
    gaps = abs(_leverage.unit_leverages(solver, Algorithm("projection"), heaviest) / exact - 1)
    assert gaps[is_near_one].max() < 1e-6 and 1e-3 < gaps[~is_near_one].mean() < 0.03
