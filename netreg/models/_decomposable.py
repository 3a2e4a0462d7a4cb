"""`variance_components` of a least-squares fit: its options, and what its summary says."""

from typing import Any

from netreg._errors import InputError, check_choice, check_fraction, count
from netreg._progress import showing
from netreg.design._data import Data
from netreg.inference._decomposition import Decomposition, Request
from netreg.linalg._projection import Algorithm
from netreg.linalg._tasks import Cluster
from netreg.models._linear import LinearResults, collinear_names, collinear_note
from netreg.models._reported import recorded
from netreg.models._variance_components import VarianceComponents, check_term_names


def leave_out_level(data: Data, leave_out: str, workers: bool = True) -> str:
    check_choice("leave_out", leave_out, ("observation", "match", "worker")[: 2 + workers])
    first = data.sides[0]
    if len(data.sides) == 1:
        if leave_out == "worker":
            raise InputError(
                "leave_out='worker' needs two sets of effects. This model leaves out observations."
            )
        return "observation"
    if leave_out == "worker" and any(
        t.slope is not None and t.group == first.group for t in data.terms
    ):
        raise InputError(
            f"leave_out='worker' cannot be used with slopes by {first.group}. Use "
            "leave_out='match'."
        )
    return leave_out


def _method_notes(
    level: str, by_level: bool, worker: str, firm: str, has_stayers: bool
) -> list[str]:
    notes = []
    if level == "match" and has_stayers:
        notes.append(
            f"A stayer's match cannot be left out, so its rows are left out one by one. If errors "
            f"are serially correlated, var({worker}) is an upper bound."
        )
    if level == "worker":
        notes.append(
            f"A {worker}'s effect leaves with it, so only var({firm}) has a leave-out estimate, "
            "and the other rows are NaN."
        )
    if by_level:
        notes.append(
            "The variance of each set of effects counts each level once. Other rows count "
            "observations, and the remainder is the difference that this makes."
        )
    return notes


class Decomposable(LinearResults):
    """Subclasses write `_decompose`, for rows in memory or on a cluster."""

    def _decompose(self, request: Request, sample: str) -> VarianceComponents:
        raise NotImplementedError

    @recorded
    def variance_components(
        self,
        *,
        leave_out: str = "match",
        algorithm: str = "auto",
        draws: int = 200,
        rtol: float | None = None,
        seed: int = 0,
        weighting: str = "observation",
        controls: str = "partial",
        sample: str = "leave_out",
        client: Any = None,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Decompose the variance of the outcome: plug-in, homoskedastic and leave-out.

        If the fitted sample is not leave-one-out connected, it is pruned and refitted, and every
        column uses the pruned sample.

        Parameters
        ----------
        leave_out : {"match", "observation", "worker"}
            What is left out, and so within what errors may be correlated. ``"worker"`` gives the
            focal variance only. With one set of effects, or an edge, observations are left out.
        algorithm : {"auto", "exact", "projection"}
            ``"auto"`` is exact if elimination leaves a core of at most 10,000 levels.
        draws : int
            The number of random draws, rounded up to a multiple of 16 and to at least 64.
        rtol : float, optional
            In place of `draws`: draw until `mc_error` is at most this share of each variance.
        seed : int
        weighting : {"observation", "level"}
            Whether the variance of a set of effects counts rows, or each level once.
        controls : {"partial", "joint"}
            Subtract the fitted covariates and further effects first, or keep them in the design.
        sample : {"leave_out", "leave_two_out"}
            What to prune to. The second makes the standard errors less conservative.
        client : distributed.Client, optional
            Run the random draws as Dask tasks. The answer is the same.
        progress : bool, optional

        References
        ----------
        Kline, Saggio and Sølvsten (2020), equations (1) and (3), Remark 3 and Appendix A.
        """
        check_choice("weighting", weighting, ("observation", "level"))
        check_choice("controls", controls, ("partial", "joint"))
        check_choice("sample", sample, ("leave_out", "leave_two_out"))
        if rtol is not None:
            check_fraction("rtol", rtol)
        check_term_names([term.name for term in self._data.main_terms])
        request = Request(
            leave_out_level(self._data, leave_out),
            weighting == "level",
            controls == "joint",
            Algorithm(algorithm, draws, seed, Cluster(client or self.model._default_client())),
            rtol,
        )
        with showing(progress):
            return self._decompose(request, sample)

    def _described(self, found: Decomposition, request: Request) -> VarianceComponents:
        data = self._data
        first, focal = data.sides[0], data.focal
        facts: dict[str, Any] = {f"Levels of {name}": size for name, size in found.levels.items()}
        if found.movers is not None:
            facts["Movers"] = found.movers
        facts |= {"Left out": request.level, "Largest leverage": found.max_leverage}
        notes = []
        if pruned := self.nobs - found.sample.nobs:
            notes.append(
                f"The fitted sample was pruned by {count(pruned, 'row')} and refitted. "
                "Every column uses the pruned sample."
            )
        if more := [
            name
            for name in collinear_names(data.exog_names, found.kept)
            if name not in self.collinear
        ]:
            notes.append(collinear_note(more))
        has_stayers = found.movers != found.levels[first.group]
        notes += _method_notes(request.level, request.by_level, first.name, focal.name, has_stayers)
        if not all(term.is_intercept for term in data.main_terms):
            notes.append(
                "Variances are those of the slopes or node effects themselves. The remainder is "
                "the difference between these and their contribution to the outcome."
            )
        if "var(xb)" in found.table.rows:
            facts["Controls"] = "joint" if request.joint else "partialled out, and taken as known"
        components = VarianceComponents(found.table, found.sample, facts, notes)
        components._warn_of_undefined()
        return components
