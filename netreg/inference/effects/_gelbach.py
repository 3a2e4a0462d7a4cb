"""Split the change in a coefficient among what a longer regression adds (Gelbach, 2016).

Each part is the short regression's coefficient for that part of the long fit. Its influence has two
pieces: the residuals of that auxiliary regression, and the noise of the long fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from netreg._errors import InputError, warn
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._normalization import null_direction
from netreg.linalg.matrices._grouping import group_sum


@dataclass(frozen=True)
class FittedRows:
    data: CodedRows
    fit: LeastSquares

    @property
    def names(self) -> list[str]:
        return [self.data.exog_names[j] for j in self.fit.kept]

    def influence(self, on_effects: Floats, on_covariates: Floats) -> Floats:
        """h, such that this functional errs by h'Wε."""
        layout, fit = self.data.layout, self.fit
        on_effects = on_effects if layout.basis is None else layout.basis.T @ on_effects
        through = fit.within @ (
            fit.root @ (fit.root.T @ (on_covariates - fit.loadings @ on_effects))
        )
        if on_effects.any():
            through += layout.absorber.fitted(
                layout.absorber.solver.solve(on_effects[:, None])[:, 0]
            )
        return through

    def coefficient(self, name: str) -> tuple[float, Floats]:
        """With its influence. One that the model lacks is zero."""
        unit = 1.0 * (np.array(self.names, object) == name)
        none = np.zeros(self.data.layout.absorber.cells.size)
        return float(unit @ self.fit.params), self.influence(none, unit)

    def residuals(self, values: Floats) -> Floats:
        absorber, fit, out = self.data.layout.absorber, self.fit, values.copy()
        absorber.absorb([out])
        return out - fit.within @ (
            fit.root @ (fit.root.T @ (fit.within.T @ absorber.weighted(out)))
        )


def _grouped(added: list[str], groups: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """By default the dummies of one term, and its name stands for them all."""

    def stem(name: str) -> str:
        return name.partition("[")[0] if name.endswith("]") else name

    label = {name: stem(name) for name in added}
    for group, members in groups.items():
        for member in [members] if isinstance(members, str) else members:
            if not (found := [name for name in added if member in (name, stem(name))]):
                raise InputError(
                    f"groups names {member!r}, which is not among what the full model adds: "
                    f"{list(dict.fromkeys(map(stem, added)))}."
                )
            label |= dict.fromkeys(found, group)
    return {g: [name for name in added if label[name] == g] for g in dict.fromkeys(label.values())}


def added_parts(
    base: FittedRows, full: FittedRows, groups: Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """For each part, the covariates and the terms, as in ``fe(firm)``, that it stands for."""
    terms = [f"fe({t.name})" for t in full.data.terms if t.name not in base.data.layout.columns]
    return _grouped([name for name in full.names if name not in base.names] + terms, groups)


def split_change(
    base: FittedRows,
    full: FittedRows,
    coefficient: str,
    groups: Mapping[str, Sequence[str]],
    clusters: Ints,
) -> dict[str, tuple[float, float]]:
    """The estimate and the clustered error of each part, of their sum, and of the two ends."""
    data, fit, weighted = full.data, full.fit, full.data.layout.absorber.weighted
    (short, lever), (long, own) = base.coefficient(coefficient), full.coefficient(coefficient)
    reader, columns = weighted(lever), data.layout.columns
    if abs(reader @ fit.resid) > 1e-6 * np.linalg.norm(reader) * data.endog.std():
        raise InputError(
            "The base model is not nested in the full one. Give the full model every term of the "
            "base."
        )
    effects, (direction, _) = data.layout.to_effects(fit.coefs), null_direction(data)
    terms = {f"fe({t.name})": t for t in data.terms}
    n_clusters, rows = int(clusters.max()) + 1, {}

    def error(scores: Floats) -> float:
        sums = group_sum(clusters, weighted(scores), n_clusters)
        return float(np.sqrt(sums @ sums * n_clusters / max(n_clusters - 1, 1)))

    rows["base"] = short, error(lever * base.fit.resid)
    for label, members in added_parts(base, full, groups).items():
        part, on_effects = np.zeros(data.nobs), np.zeros(len(effects))
        for term in (terms[name] for name in members if name in terms):
            part += term.rows().dot(effects[columns[term.name]])
            on_effects[columns[term.name]] = term.rows().transposed_dot(reader)
        chosen, on_covariates = np.isin(full.names, members), np.zeros(len(fit.kept))
        covariates = data.exog[:, fit.kept[chosen]]
        part += covariates @ fit.params[chosen]
        on_covariates[chosen] = reader @ covariates
        if abs(on_effects @ direction) > 1e-6 * np.abs(reader).sum() * np.abs(direction).max():
            warn(
                f"The part of {label} is NaN, because its effects are not identified apart from "
                "the others. Fit both models on the connected sample."
            )
            rows[label] = np.nan, np.nan
            continue
        if np.abs(on_effects).max() < 1e-10 * np.abs(reader).sum():  # the base spans this term
            on_effects[:] = 0
        noise = full.influence(on_effects, on_covariates) * fit.resid
        rows[label] = float(reader @ part), error(lever * base.residuals(part) + noise)
    rows["explained"] = short - long, error(lever * base.fit.resid - own * fit.resid)
    return rows | {"full": (long, error(own * fit.resid) if coefficient in full.names else np.nan)}
