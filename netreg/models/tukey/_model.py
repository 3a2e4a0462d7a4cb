"""The Tukey model: α + ψ + βαψ (Crippa, 2025)."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Literal

from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._caching import cached_property
from netreg._errors import InputError, check_choice, check_integer, count, warn
from netreg._options import ColumnOrValues
from netreg._progress import showing
from netreg.base._match_model import MatchModel
from netreg.base._rows import InstrumentMeans
from netreg.design.arguments._instruments import sides_named
from netreg.graph._cycles import find_cycle, pack_four_cycles
from netreg.inference.complementarity._estimators import Covariates, Estimators
from netreg.inference.complementarity._interaction import label_cycles, leftover_means
from netreg.inference.complementarity._labels import fitted_sides
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._tukey_parts import INTERACTION
from netreg.models.tukey._findings import Findings
from netreg.models.tukey._results import TukeyResults


@public
class Tukey(MatchModel):
    """Outcomes α + ψ + βαψ, with β estimated from four-cycles and no need for α or ψ.

    Repeated matches are averaged. Covariates are estimated with β, and further effects are taken
    off by the additive fit, keeping the outcome's mean. β depends on the level of the outcome:
    adding c turns it into β/(1 − βc). The results give it at the mean too.

    Parameters
    ----------
    endog, exog, **kwargs
        As in `Model`.
    instruments : mapping, optional
        For each side, a column (or array) that tends to be larger where the effect is, and has
        nothing to do with the errors: ``{"worker": "schooling", "firm": "size"}``. It is averaged
        within nodes. A side with none is ranked by outcomes outside the cycle.
    seed : int
        Chooses among equally good sets of cycles, and breaks ties between labels.

    References
    ----------
    Crippa (2025), sections 4.2 and 4.3.

    Examples
    --------
    >>> import netreg as nr
    >>> df = nr.datasets.simulate_panel(3000, 20, complementarity=0.4, noise=0.03)
    >>> instruments = {"worker": "schooling", "firm": "size"}
    >>> res = nr.tukey("wage ~ fe(worker) + fe(firm)", df, instruments=instruments).fit()
    >>> list(res.params.index), res.n_cycles > 100
    (['interaction'], True)
    """

    _takes_partitions = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        instruments: Mapping[str, ColumnOrValues] | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(endog, exog, **kwargs)
        check_integer("seed", seed, 0)
        self.seed = seed
        self._instruments = deepcopy(
            sides_named(instruments, [t.name for t in self._rows.data.sides])
        )
        self._scores  # noqa: B018 - so that a bad instrument is refused at once

    @cached_property
    def _scores(self) -> dict[int, InstrumentMeans]:
        given = self._instruments.items()
        return {side: self._match_rows.instrument(side, values) for side, values in given}

    @cached_property
    def _estimators(self) -> Estimators:
        data, additive, covariates = self._rows.data, self._additive, None
        if additive is not None and len(additive.kept):
            covariates = Covariates.of(data, additive, self.nobs, self._match_rows.means)
        scores = {side: score.means for side, score in self._scores.items()}
        return Estimators(self._match_means, covariates, scores, [t.name for t in data.sides])

    def _param_names(self) -> list[str]:
        return [INTERACTION]

    def fit(
        self,
        *,
        method: Literal["packed", "pooled"] = "packed",
        seed: int | None = None,
        progress: bool | None = None,
    ) -> TukeyResults:
        """Estimate β from four-cycles.

        Parameters
        ----------
        method : {"packed", "pooled"}
            The first is the paper's estimator, on cycles that share no match. The second uses every
            cycle, so it is more precise and needs no seed.
        seed : int, optional
            In place of the model's.
        progress : bool, optional
            As in `TWFE.fit`.

        Returns
        -------
        TukeyResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(3000, 20, complementarity=0.4, noise=0.03)
        >>> instruments = {"worker": "schooling", "firm": "size"}
        >>> res = nr.tukey("wage ~ fe(worker) + fe(firm)", df, instruments=instruments).fit()
        >>> res.test_modularity().pvalue < 0.05
        True
        """
        check_choice("method", method, ("packed", "pooled"))
        seed = self.seed if seed is None else seed
        check_integer("seed", seed, 0)
        with showing(progress):
            matches = self._match_means
            cycles = pack_four_cycles(matches.worker, matches.firm, seed)
        if len(cycles) == 0:
            raise _no_four_cycle(matches, [term.name for term in self._rows.data.sides])
        scores, notes = [], []
        for side, term in enumerate(self._rows.data.sides):
            score = self._scores.get(side) or InstrumentMeans(leftover_means(matches, cycles, side))
            scores.append(score.means)
            if absent := score.absent_rows:
                nodes = count(score.absent_nodes, "level")
                notes.append(
                    f"The instrument of {term.name} is missing in {count(absent, 'row')}, and "
                    f"wholly for {nodes}."
                )
                warn(notes[-1] + " Their cycles are labelled at random.")
        cycles, tosses = label_cycles(matches, cycles, scores, seed)
        info: dict[str, Any] = {"Method": method, "Matches": len(matches)}
        for side, term in enumerate(self._rows.data.sides):
            source = self._instruments.get(side, "outcomes outside the cycles")
            by = source if isinstance(source, str) else "instrument"
            at_random = f" ({tosses[side]:,} at random)" if method == "packed" else ""
            info[f"Labels of {term.name}"] = by + at_random
        with showing(progress):
            estimators = self._estimators
            for side in fitted_sides(estimators.matches, estimators.scores):
                notes.append(
                    f"The instrument of {self._rows.data.sides[side].name} follows the fitted "
                    "effects more closely than their noise allows, so it seems to be made from "
                    "these outcomes. Tests then reject a true null, however large the sample "
                    "(Crippa, 2025, Appendix E). Use another characteristic, or no instrument."
                )
                warn(notes[-1])
            findings = Findings(estimators, cycles, method)
            return TukeyResults(self, self._match_rows, self._additive, findings, info, notes)


def _no_four_cycle(matches: MatchMeans, names: list[str]) -> InputError:
    longer = " It has longer cycles, from which network.identified_set() gives the possible values."
    return InputError(
        f"The graph has no four-cycle: no two {names[0]} levels share two {names[1]} levels, so "
        "the interaction cannot be estimated. It supports the additive model, TWFE, within each "
        "component, and Seriation as a partial order; see network.identification()."
        + (longer if find_cycle(matches.worker, matches.firm) is not None else "")
    )
