"""The three estimators for families of forms: by solves if they are few, and else by draws."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.inference.leave_out._bias import Noise, Saturated, find_bias, random_meat
from netreg.inference.leave_out._design import match_units, units_of
from netreg.inference.leave_out._error_model import ErrorModel
from netreg.inference.leave_out._families import Family, Parameters, TableRow
from netreg.inference.leave_out._forms import Bordered, FormBorders
from netreg.inference.leave_out._table import deviations
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._blocks import compact_matrix, product
from netreg.linalg.matrices._products import Products
from netreg.linalg.randomized._projection import RandomInverse
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans

# A family gets a solve for each group if it has at most so many groups; or if the inverse is exact,
# and the groups times the levels are at most the second number.
_FEW, _CHEAP = 2 * WIDTH, 2e8
_DRAW_TOLERANCE = 1e-4


def is_solved(family: Family, solver: Solver, algorithm: Algorithm) -> bool:
    groups = max(block.left.shape[0] for block in family.remote)
    is_cheap = algorithm.is_exact(solver) and groups * solver.size <= _CHEAP
    return groups <= _FEW or is_cheap or algorithm.name == "exact"


def solved_blocks(
    blocks: list[Products], solve: Callable[[Floats], Floats], size: int
) -> Iterator[tuple[int, slice, Floats, Floats]]:
    """Z times a few `left` and `right` rows at a time of each numbered block. Blocks that share
    their rows share the solves."""
    for span in spans(max((block.left.shape[0] for block in blocks), default=0), WIDTH):
        solved: dict[int, Floats] = {}
        for number, block in enumerate(blocks):
            if span.start >= block.left.shape[0]:
                continue
            for rows in (block.left, block.right):
                if id(rows) not in solved:
                    solved[id(rows)] = solve(np.ascontiguousarray(rows[span][:, :size].toarray().T))
            yield number, span, solved[id(block.left)], solved[id(block.right)]


class _LocalTraces:
    """It keeps the `solve` that it is given, for the remote products."""

    solve: Callable[..., Floats]

    borders: FormBorders = ()  # whose part is left to `add_border`

    def __init__(self, reader: sparse.csr_array) -> None:
        self._reader = reader

    def __call__(self, solve: Callable[..., Floats]) -> "_LocalTraces":
        self.solve = solve
        return self

    def homoskedastic(self, inverse: Floats) -> Floats:
        return self._reader @ inverse

    def general(self, sandwich: Floats) -> Floats:
        return self._reader @ sandwich

    def of_centring(self, meat: Floats) -> float:
        """That part is among the remote products."""
        return 0.0


@dataclass(frozen=True)
class FamilyEstimates:
    """By family, forms × the three estimators. Each of the `wobbles` moves the last of them by one
    independent piece of its random error."""

    values: dict[str, Floats]
    wobbles: list[dict[str, Floats]]
    draws: int
    solved: frozenset[str]

    def column(self, at: int) -> dict[str, Floats]:
        return {name: values[:, at] for name, values in self.values.items()}

    def of_row(self, row: TableRow) -> Floats:
        return np.column_stack([row.value(self.column(at)) for at in range(3)])

    def random_error(self, row: TableRow) -> Floats:
        slopes, total = row.gradient(self.column(2)), np.zeros(len(self.of_row(row)))
        for wobble in self.wobbles:
            total += sum(slope * wobble.get(name, 0.0) for name, slope in slopes.items()) ** 2
        return np.sqrt(total)


class _Traces:
    """Σ Bᵢᵢ and Σ Bᵢᵢσ̂²ᵢ of each family, as they are added up."""

    def __init__(self, families: Mapping[str, Family], solver: Solver) -> None:
        self._families, self._solver = families, solver
        self.totals = {name: np.zeros((family.size, 2)) for name, family in families.items()}
        self.wobbles: list[dict[str, Floats]] = []

    def _add_batches(self, names: list[str], homoskedastic: Floats, leave_out: Floats) -> None:
        """The two have a row for each batch, and the families' forms side by side."""
        ends: Ints = np.cumsum([self._families[name].size for name in names])[:-1]
        centre, *others = deviations(leave_out)
        both = np.column_stack([homoskedastic.mean(axis=0), centre])
        for name, part in zip(names, np.split(both, ends)):
            self.totals[name] += part
        self.wobbles += [dict(zip(names, np.split(centre - other, ends))) for other in others]

    def add_local(
        self, names: list[str], noise: Noise, algorithm: Algorithm
    ) -> tuple[Bordered, Callable[..., Floats]]:
        """Returns Ω, and multiplication by Z."""
        if not names and not algorithm.is_exact(self._solver):
            inverse = RandomInverse(self._solver, algorithm)
            return random_meat(inverse, noise, algorithm.batches)[1], inverse.solve
        pattern = self._solver.pattern
        readers = [sparse.csr_array((0, pattern.n_values))]
        for family in map(self._families.__getitem__, names):
            empty = sparse.csr_array((family.size, pattern.n_values))
            readers.append(sum((block.reader(pattern) for block in family.local), empty))
        traces = _LocalTraces(sparse.csr_array(sparse.vstack(readers, "csr")))
        bias = find_bias(self._solver, traces, noise, algorithm)
        self._add_batches(names, bias.homoskedastic, bias.leave_out)
        return bias.meat, traces.solve

    def add_remote(self, names: list[str], meat: sparse.csr_array, solve: Callable) -> None:
        owned = [(name, block) for name in names for block in self._families[name].remote]
        size = self._solver.size
        for number, span, left, right in solved_blocks([b for _, b in owned], solve, size):
            name, block = owned[number]
            plain = (block.left[span][:, :size] @ right).diagonal()
            general = np.einsum("ij,ij->j", left, product(meat, right))
            self.totals[name] += block.totals[:, span] @ np.column_stack([plain, general])

    def add_drawn(
        self,
        names: list[str],
        meat: sparse.csr_array,
        solve: Callable,
        parameters: Parameters,
        algorithm: Algorithm,
    ) -> None:
        """With u of covariance Z and t = ZΩu, the means of u'Au and u'At are the two traces."""
        solver = self._solver
        sums = solver.gram_root()

        def one_batch(batch: int) -> Floats:
            words = sign_words(algorithm.rng(Stream.GROUP_BIAS, batch), sums.shape[1])
            u = solve(signed_product(sums, words), _DRAW_TOLERANCE)
            u, t = map(parameters.embedded, (u, solve(product(meat, u), _DRAW_TOLERANCE)))
            return np.hstack([self._families[n].evaluate_both(u, t).mean(axis=2) for n in names])

        found = np.array(parallel_map(one_batch, algorithm.batches, "Groups"))
        self._add_batches(names, found[:, 0], found[:, 1])

    def add_border(self, meat: Bordered, solve: Callable, parameters: Parameters) -> None:
        """Covariates add a matrix of low rank to the covariance of θ."""
        assert meat.cross is not None and meat.corner is not None
        k = len(meat.corner)
        u = parameters.embedded(np.zeros((self._solver.size, k)), np.eye(k))
        t = parameters.embedded(2 * solve(meat.cross), meat.corner)
        for name, family in self._families.items():
            self.totals[name] += family.evaluate_both(u, t).sum(axis=2).T


def _estimate(
    families: Mapping[str, Family],
    parameters: Parameters,
    solver: Solver,
    noise: Noise,
    errors: ErrorModel,
) -> FamilyEstimates:
    algorithm, settled, traces = errors.algorithm, parameters.settled, _Traces(families, solver)
    solved = [name for name, family in families.items() if is_solved(family, solver, algorithm)]
    whole, solve = traces.add_local(solved, noise, algorithm)
    meat = compact_matrix(solver.pattern.matrix(whole.values))
    traces.add_remote(solved, meat, solve)
    if drawn := [name for name in families if name not in solved]:
        traces.add_drawn(drawn, meat, solve, parameters, algorithm)
    if parameters.design.border is not None:
        traces.add_border(whole, solve, parameters)
    theta, scale, values = parameters.values[:, None], [0, settled.error_variance, 1], {}
    for name, family in families.items():
        amounts = np.pad(traces.totals[name], ((0, 0), (1, 0))) * scale
        values[name] = family.evaluate(theta, theta) - amounts + family.hidden
        if errors.level == "worker" and family.reads != {settled.data.focal.name}:
            values[name][:, 2] = np.nan
    draws = len(algorithm.batches) * WIDTH if traces.wobbles else 0
    return FamilyEstimates(values, traces.wobbles, draws, frozenset(solved))


def estimate_families(
    families: Mapping[str, Family],
    parameters: Parameters,
    errors: ErrorModel,
    units: tuple[Solver, Noise] | None = None,
) -> FamilyEstimates:
    """`units` are needed if the local products leave the pattern of the design."""
    if units is not None:
        return _estimate(families, parameters, *units, errors)
    design, data = parameters.design, parameters.settled.data
    if parameters.settled.merged is None:
        own = units_of(design, data, errors.level)
    else:
        own = match_units(design, data, with_stayers=False)
    try:
        return _estimate(families, parameters, own.solver, own.noise, errors)
    except Saturated as found:
        raise Saturated(own.rows(found.units)) from None
