"""The `moments` estimator: variances of node shocks and edge noise from moments of the residuals.

With e the residuals, K = F'MF and wᵢ = 1/dᵢ,

    E[e'e]          = σ²_τ tr K        + σ²_v (m − n + 1)
    E[Σ wᵢ (F'e)ᵢ²] = σ²_τ Σ wᵢ (K²)ᵢᵢ + σ²_v Σ wᵢ Kᵢᵢ.

A third source, shared by the edges of a pair of nodes, brings a third moment of the same kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._errors import InputError
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._forms import FormOperator
from netreg.inference.node_shocks._shock_response import (
    EdgeSystem,
    ErrorLoadings,
    Response,
)
from netreg.linalg._algorithm import Algorithm

_STREAMS = {"node": Stream.NODE_SHOCKS, "edge": Stream.SPELL_NOISE, "pair": Stream.PAIR_SHOCKS}


def too_few_cycles() -> InputError:
    return InputError(
        "This graph has too few cycles to tell node shocks from edge noise. Use more edges, or a "
        "method that assumes independent errors, such as 'homoskedastic'."
    )


@dataclass(frozen=True)
class Moments:
    """The sources of error by name, how the fit responds to each, and the moments observed."""

    sources: dict[str, ErrorLoadings]
    filters: list[ErrorLoadings]
    responses: list[Response]

    @classmethod
    def of(
        cls,
        system: EdgeSystem,
        ratio: float,
        noise: ErrorLoadings,
        pair_shocks: bool,
        algorithm: Algorithm,
        forms: Sequence[FormOperator] = (),
    ) -> "Moments":
        sources: dict[str, ErrorLoadings] = {"node": system.shocks(ratio), "edge": noise}
        filters: list[ErrorLoadings] = [system.local_sums, None]
        if pair_shocks:
            if system.pairs.shape[1] == system.data.nobs:
                raise InputError("pair_shocks=True needs some pair of nodes with several edges.")
            sources["pair"] = system.pairs
            filters.append(system.pairs)
        exact = system.is_exact(algorithm, [*list(sources.values())[1:]])
        responses = [
            system.response(g, filters, forms, algorithm, exact, _STREAMS[name])
            for name, g in sources.items()
        ]
        return cls(sources, filters, responses)

    @property
    def n_batches(self) -> int:
        return len(self.responses[0].moments)

    def expected(self) -> Floats:
        """Batches × moments × sources."""
        return np.stack([response.moments for response in self.responses], axis=-1)

    def observed(self, resid: Floats) -> Floats:
        return np.array([np.sum((resid if h is None else h.T @ resid) ** 2) for h in self.filters])

    def solve(self, resid: Floats) -> Floats:
        """The variance of each source, floored at zero."""
        return self.scales(self.observed(resid), self.expected().mean(axis=0))

    @staticmethod
    def scales(observed: Floats, expected: Floats) -> Floats:
        size = np.sqrt(np.abs(expected.diagonal()))
        if size.min() <= 1e-5 or np.linalg.cond(expected / size / size[:, None]) > 1e7:
            raise too_few_cycles()
        scales = np.linalg.solve(expected, observed)
        if len(scales) == 3 and scales[2] < 0:  # or edge noise would keep what pairs gave up
            scales = np.append(np.linalg.solve(expected[:2, :2], observed[:2]), 0.0)
        return np.maximum(scales, 0)

    def effect_variances(self, scales: Floats) -> tuple[Floats, Floats]:
        """var(α̂ᵢ) at these variances of the sources, and its random error."""
        variances = scales @ np.array([response.variances for response in self.responses])
        errors = scales[:, None] * np.array([response.errors for response in self.responses])
        return variances, np.linalg.norm(errors, axis=0)

    def loadings(self, scales: Floats, n_edges: int) -> sparse.csr_array:
        """S, such that the errors have covariance SS'."""
        parts = (sparse.eye_array(n_edges) if g is None else g for g in self.sources.values())
        return sparse.hstack([g * np.sqrt(scale) for scale, g in zip(scales, parts)], "csr")
