"""A graph drawn from a model's data, with the solver that inverts its Laplacian.

The inverse of a one-mode graph's Laplacian is a block of the inverse of the bipartite one, so that
every view of two-way data shares the factorization of the fit.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._layout import Layout
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import no_movers
from netreg.graph._spectrum import fiedler
from netreg.graph._weighted import Graph, flow_matrix, one_mode_adjacency, reciprocal
from netreg.inference.regression._least_squares import cross_product, least_squares
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.randomized._functionals import Functionals, variances
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans


class GraphView:
    """An edge list, or two-way data seen from the side `name`, or (None) from both."""

    def __init__(self, data: CodedRows, name: str | None) -> None:
        self.data = data
        self._sides = tuple(
            Term(t.name, t.group, t.codes, t.levels, origin=t.origin) for t in data.sides
        )
        names = [term.name for term in self._sides]
        if data.edge is None and len(names) == 1:
            raise InputError(
                "One set of effects makes no network. Add a second fe() term, or use edge()."
            )
        if name is not None and name not in names:
            raise InputError(f"The graph's sides are {names}; {name!r} is not one.")
        self._shown = [term for term in self._sides if name in (None, term.name)]
        self._hidden = next((term for term in self._sides if name not in (None, term.name)), None)
        self.name = name or " and ".join(names)

    @property
    def description(self) -> str:
        if self.data.edge is not None:
            return f"directed, on {self.name}"
        return f"{'projection on' if self._hidden else 'bipartite,'} {self.name}"

    @cached_property
    def _layout(self) -> Layout:
        is_whole = len(self.data.terms) == len(self._sides) and all(
            t.slope is None for t in self.data.terms
        )
        return self.data.layout if is_whole else Layout(self._sides, self.data.weights)

    @property
    def solver(self) -> Solver:
        return self._layout.absorber.solver

    @cached_property
    def _reader(self) -> sparse.csr_array:
        """From the solver's columns to the nodes, with the signs that make a Laplacian."""
        first, last = (self._layout.columns[self._shown[at].name] for at in (0, -1))
        return sparse.diags_array(self.solver.signs, format="csr")[first.start : last.stop]

    @cached_property
    def levels(self) -> pd.Index:
        if len(self._shown) == 1:
            return self._shown[0].levels
        names = np.repeat([term.name for term in self._shown], [term.size for term in self._shown])
        first, second = (term.levels.to_flat_index().astype(object) for term in self._shown)
        return pd.MultiIndex.from_arrays([names, first.append(second)], names=["term", "id"])

    @cached_property
    def graph(self) -> Graph:
        if self._hidden is None:
            pattern = self.solver.pattern
            values = np.abs(self.solver.gram.assemble(self.solver.weights))
            values[: pattern.size] = 0
            adjacency = pattern.matrix(values)
            adjacency.eliminate_zeros()
        else:
            hidden, shown = self._hidden, self._shown[0]
            matches = flow_matrix(
                hidden.codes, shown.codes, self.data.weights, (hidden.size, shown.size)
            )
            adjacency = one_mode_adjacency(matches, shown.name)
            if adjacency.nnz == 0:
                raise no_movers(hidden.group, shown.group)
        return Graph.of(adjacency, self.solver.components()[1][self._reader.indices])

    def solve(self, rhs: Floats) -> Floats:
        return self._reader @ self.solver.solve(self._reader.T @ rhs)

    @cached_property
    def fiedler(self) -> tuple[float, Floats]:
        return fiedler(self.graph, self.solve)

    def variances(self, centring: Floats, algorithm: Algorithm) -> tuple[Floats, Floats]:
        """Of effects with mean zero under `centring` in each component. NaN at isolated nodes."""
        graph = self.graph
        shares = np.nan_to_num(centring * reciprocal(graph.per_component(centring)))
        means = sparse.csc_array((-shares, (np.arange(len(shares)), graph.component)))
        functionals = Functionals(
            self._reader, sparse.csc_array(self._reader.T @ means), graph.component
        )
        value, error = variances(self.solver, functionals, algorithm)
        return np.where(graph.degree > 0, value, np.nan), np.where(graph.degree > 0, error, np.nan)

    def difference_variances(self, first: Ints, second: Ints) -> Floats:
        units, out = sparse.eye_array(len(self.levels), format="csr"), np.empty(len(first))
        for pairs in spans(len(first), WIDTH):
            contrasts = (units[first[pairs]] - units[second[pairs]]).T.toarray()
            out[pairs] = (contrasts * self.solve(contrasts)).sum(axis=0)
        return out

    @cached_property
    def collinearity(self) -> tuple[float, Floats | None]:
        """ρ, and x̄ᵢ'(X'X)⁻¹x̄ᵢ for each node (Theorem 3). One side sees X net of the other.

        The paper prints the largest eigenvalue, but its bound needs the smallest.
        """
        data, absorber = self.data, self._layout.absorber
        if data.exog.shape[1] == 0:
            return 1.0, None
        fit = least_squares(
            absorber, np.zeros(data.nobs), data.exog, data.edge is None, data.traits
        )
        if len(fit.kept) == 0:
            return 1.0, None
        x = data.exog[:, fit.kept]
        if (hidden := self._hidden) is not None:
            means = [group_mean(hidden.codes, column, data.weights, hidden.size) for column in x.T]
            x = x - np.column_stack(means)[hidden.codes]
        x = x @ fit.root  # now X'M_B X = I
        gram = cross_product(x, data.weights)
        sums = np.column_stack(
            [absorber.cells.transposed_dot(absorber.cell_sums(column)) for column in x.T]
        )
        local = self._reader @ sums * reciprocal(self.graph.degree)[:, None]
        return float(1 / np.linalg.eigvalsh(gram)[-1]), (local @ np.linalg.inv(gram) * local).sum(
            axis=1
        )
