"""Classes of firms, by k-means on their outcomes (Bonhomme, Lamadon and Manresa, 2019)."""

from dataclasses import dataclass

import numpy as np

from netreg._errors import InputError, check_choice, check_integer
from netreg._options import ClassFeatures
from netreg._types import Floats, Ints
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.linalg.runtime._threads import one_blas_thread

# Ten starts would lower the variance within classes by under 1%.
_QUANTILES, _STARTS = 10, 3


def _shares_below(firm: Ints, outcome: Floats, weight: Floats, size: int) -> Floats:
    """Each firm's distribution function at the pooled deciles."""
    order = np.argsort(outcome)
    reached = np.cumsum(weight[order]) / weight.sum()
    cuts = outcome[order][np.searchsorted(reached, np.arange(1, _QUANTILES) / _QUANTILES - 1e-9)]
    cell = firm * _QUANTILES + np.searchsorted(cuts, outcome)
    mass = group_sum(cell, weight, size * _QUANTILES).reshape(size, -1).cumsum(axis=1)
    return mass[:, :-1] / np.maximum(mass[:, -1:], 1e-300)


@dataclass(frozen=True)
class FirmFeatures:
    """The distinct `points`, in an order that no id affects, with their weights; and for each firm
    its `point`, which is −1 if it has no rows, its `mass` and its `mean`."""

    points: Floats
    weights: Floats
    point: Ints
    mass: Floats
    mean: Floats

    @classmethod
    def of(cls, firm: Ints, outcome: Floats, weight: Floats, size: int, on: str) -> "FirmFeatures":
        check_choice("on", on, ClassFeatures)
        mass, mean = group_sum(firm, weight, size), group_mean(firm, outcome, weight, size)
        if on == "distribution":
            features = _shares_below(firm, outcome, weight, size)
        else:
            spread = np.sqrt(group_mean(firm, (outcome - mean[firm]) ** 2, weight, size))
            features = np.column_stack([mean - np.average(mean, weights=mass), spread])
            features /= outcome.std() or 1.0
        points, inverse = np.unique(features[mass > 0].round(8), axis=0, return_inverse=True)
        point = np.full(size, -1)
        point[mass > 0] = inverse.ravel()
        return cls(
            points, group_sum(point[mass > 0], mass[mass > 0], len(points)), point, mass, mean
        )

    def classes(self, k: int, seed: int) -> tuple[Ints, float]:
        """Each firm's, from zero by rising mean; and the share of the variance left within them."""
        from sklearn.cluster import KMeans  # which is slow to import

        check_integer("The number of classes", k, 1)
        check_integer("seed", seed, 0)
        if k > len(self.points):
            raise InputError(
                f"There are too many classes: {k:,}, for {np.count_nonzero(self.mass):,} firms of "
                f"which {len(self.points):,} differ in their outcomes. Ask for fewer."
            )
        share, known = self.weights / self.weights.sum(), self.point >= 0
        state = seed if seed < 2**32 else int(np.random.SeedSequence(seed).generate_state(1)[0])
        # scikit-learn limits BLAS and restores what it found, which in threads may be that limit.
        with one_blas_thread:
            found = KMeans(k, n_init=_STARTS, random_state=state).fit(
                self.points, sample_weight=share
            )
        label = found.labels_[self.point[known]]
        rank = np.argsort(np.argsort(group_mean(label, self.mean[known], self.mass[known], k)))
        classes = np.full(len(known), -1)
        classes[known] = rank[label]
        total = share @ np.sum((self.points - share @ self.points) ** 2, axis=1)
        return classes, float(found.inertia_ / total) if total else 0.0
