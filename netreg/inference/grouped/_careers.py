"""Spells as moves and stayers, and standard errors by leaving out groups of workers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg._progress import track
from netreg._streams import published_generator
from netreg._types import Floats, Ints
from netreg.inference.leave_out._table import correlation

# The random part of a standard error is about 1/√(2 × this).
_JACKKNIFE_GROUPS = 100


@dataclass(frozen=True)
class SpellTable:
    """The columns of `MatchModel.spells`. `origin` numbers the spells that a move leaves, each for
    the next, and `stays` those that no move leaves or enters. `emphasis` is a spell's target weight
    over its weight."""

    worker: Ints
    firm: Ints
    outcome: Floats
    nobs: Ints
    weight: Floats
    spread: Floats
    origin: Ints
    stays: Ints
    emphasis: Floats

    @classmethod
    def of(cls, spells: pd.DataFrame) -> "SpellTable":
        """Any column `moved` marks those that a move enters, and any column `target` has their
        target weights. Weights get a mean of one a row."""
        worker, unit = spells["worker"].to_numpy(), spells["weight"].sum() / spells["nobs"].sum()
        follows = spells["moved"].to_numpy()[1:] if "moved" in spells else np.diff(worker) == 0
        emphasis = (spells.get("target", spells["weight"]) / spells["weight"]).to_numpy()
        return cls(
            worker,
            spells["firm"].to_numpy(),
            spells["outcome"].to_numpy(),
            spells["nobs"].to_numpy(),
            spells["weight"].to_numpy() / unit,
            spells["spread"].to_numpy() / unit,
            np.flatnonzero(follows),
            np.flatnonzero(~np.append(follows, False) & ~np.append(False, follows)),
            emphasis / emphasis.mean(),
        )

    @property
    def ends(self) -> Ints:
        """The two spells of each move, as rows."""
        return np.array([self.origin, self.origin + 1])

    @property
    def precision(self) -> Floats:
        """That of each move's change in the outcome, relative to a row's."""
        return 1 / (1 / self.weight[self.ends]).sum(axis=0)

    @property
    def end_mass(self) -> Floats:
        """Their weights, of which a spell between two moves gives half to each."""
        ends = self.ends
        return self.weight[ends] / np.bincount(ends.ravel(), minlength=len(self.weight))[ends]

    @property
    def variance(self) -> float:
        """Of the outcome, over rows."""
        centred = self.outcome - np.average(self.outcome, weights=self.weight)
        return float((self.weight @ centred**2 + self.spread.sum()) / self.weight.sum())


def jackknife(
    table: pd.DataFrame, statistic: Callable[[pd.DataFrame], dict[str, float]], seed: int
) -> pd.Series:
    """Standard errors by the delete-a-group jackknife over workers. The firms are held fixed.

    With G random groups, the variance is (G − 1)/G × Σ (θ̂₍g₎ − their mean)², where θ̂₍g₎ is the
    `statistic` without group g. If there are few workers, each is a group.
    """
    worker = table["worker"].to_numpy()
    n = min(_JACKKNIFE_GROUPS, int(worker.max()) + 1)
    group = (published_generator(seed).permutation(worker.max() + 1) % n)[worker]
    if "target" in table and len(np.unique(group[table["target"] > 0])) < 3:
        raise InputError("The target weights are on too few workers for a standard error.")
    found = pd.DataFrame([statistic(table[group != k]) for k in track(range(n), "Jackknife")])
    return found.std(ddof=0) * np.sqrt(n - 1)


def with_correlation(
    names: list[str], first: float, second: float, both: float
) -> dict[str, float]:
    """The usual rows, for two variances and their covariance."""
    worker, firm = names
    return {
        f"var({worker})": first,
        f"var({firm})": second,
        f"cov({worker}, {firm})": both,
        f"corr({worker}, {firm})": correlation(both, first, second),
    }
