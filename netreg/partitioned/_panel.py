"""The match panel of partitioned rows. The census has its movers, and the shards sum the rest."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, unsupported
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.table._table import UserTable
from netreg.inference.leave_out._controls import ControlFit
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._match_panel import MatchedRows, MatchPanel, MoverMatches, PanelSums
from netreg.inference.leave_out._sample import MISLEADING, NEGLIGIBLE, ErrorModel, warn_of_partial
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.linalg.matrices._grouping import combine
from netreg.partitioned import _graphs, _shard_fit
from netreg.partitioned._census import CensusSample, ShardRows
from netreg.partitioned._reduction import ReducedPanel


def _sums(rows: ShardRows, fit: LeastSquares | None, centres: tuple[float, float]) -> PanelSums:
    """`centres` are the sample's means of the net outcome and of the fitted controls."""
    net, controls = rows.data.endog - centres[0], None
    if fit is not None:
        controls = _shard_fit.controls(rows, fit)
        net, controls = net - controls, controls - centres[1]
    matched = MatchedRows(rows.data, net, controls, fit)
    firm = np.empty(len(matched.firm), np.int32)
    firm[matched.match] = rows.firm
    return matched.sums(firm, rows.n_firms, merged=True)


def _movers(
    choice: CensusSample, fit: LeastSquares | None, centres: tuple[float, float]
) -> MoverMatches:
    own = choice.census.movers.take(choice.matches)
    firm, means, sums = (
        (np.cumsum(choice.firms) - 1)[own.firm],
        [own.means[:, 0] - centres[0]],
        None,
    )
    if fit is not None:
        covariates = own.means[:, 1 + fit.kept]
        controls = covariates @ fit.params
        means = [means[0] - controls, controls - centres[1]]
        sums = sparse.csr_array((covariates - fit.centre) @ fit.root * own.weight[:, None])
    return MoverMatches(own.worker, firm, own.weight, own.squares, np.array(means), sums)


def panel_design(
    reduced: ReducedPanel, fit: LeastSquares | None, errors: ErrorModel, is_pruned: bool
) -> LeaveOutDesign:
    """The design for the sample of a reduced panel, whose `fit` gives any controls.

    If the sample `is_pruned`, every match must be such as can be left out.
    """
    choice, data, controls, light = reduced.choice, reduced.data, None, None
    centres = mean(data.endog, data.weights), 0.0
    if fit is not None and len(fit.kept):
        dummies = [j for _, columns in choice.census.partitions.dummies.values() for j in columns]
        controls, light = (
            ControlFit(data, fit, reduced.n_merged, dummies),
            _shard_fit.firm_side(reduced, fit),
        )
        of_controls = float(fit.centre @ fit.params)
        centres = centres[0] - of_controls, of_controls
        if is_pruned:  # in memory, "auto" would keep these controls in the design
            above = NEGLIGIBLE if errors.controls == "auto" else MISLEADING
            warn_of_partial(
                controls.for_components, "controls='joint' needs the rows in memory.", above
            )
    sums = choice.total(_sums, light, centres)
    panel = MatchPanel.of(
        data, _movers(choice, light, centres), sums, centres[0], data.focal.levels
    )
    design = LeaveOutDesign.of_panel(panel, sums, choice.sample, errors.level, controls)
    del reduced, data, fit, controls, sums  # before the draws take their memory
    if is_pruned and (stuck := design.stuck(design.units(errors.algorithm))).any():
        raise InputError(
            f"{int(stuck.sum()):,} matches have leverage one to within rounding. Narrow the range "
            "of the weights."
        )
    return design


def _distinct(rows: ShardRows, name: str) -> pd.DataFrame:
    values = rows.data.column(name, name).astype(object)
    first = combine(rows.firm, pd.factorize(values)[0] + 1)[1]
    return pd.DataFrame({"firm": rows.firm[first], "value": values.iloc[first].to_numpy()})


def by_firm(choice: CensusSample, name: str) -> pd.Series:
    """The one value that a column has at each firm of the sample."""
    (found,) = _graphs.compute(choice.each(_distinct, name, columns=[name]))
    pairs = pd.concat([shard for shard in found if shard is not None]).drop_duplicates()
    if pairs["firm"].duplicated().any():
        firm = choice.census.partitions.formula.effects[1].name
        raise unsupported(f"The column {name!r}, which varies within a {firm},")
    return pairs.sort_values("firm")["value"].infer_objects()


def with_columns(panel: CodedRows, choice: CensusSample, columns: Sequence[str]) -> CodedRows:
    """The rows of a match panel, with a table that has these columns of the firms."""
    named = {name: by_firm(choice, name).to_numpy()[panel.focal.codes] for name in columns}
    table = UserTable.of(pd.DataFrame(named, pd.RangeIndex(panel.nobs)))
    return replace(panel, source=replace(panel.source, table=table))
