"""Names from statsmodels, pyfixest and Stata that netreg lacks, and what stands for each."""

from collections.abc import Mapping

from netreg._errors import InputError

MEMBERS = {
    "fixef": "effects[term], or get_effects(term)",
    "coef": "params",
    "se": "bse",
    "tstat": "tvalues",
    "pvalue": "pvalues",
    "confint": "conf_int()",
    "vcov": "get_robustcov_results(cov_type, groups=...), or cov_params()",
    "summary2": "summary(), which has as_latex() and as_frame()",
    "etable": "netreg.summary_col([...])",
    "coefplot": "plot_coefficients()",
    "iplot": "plot_event_coefficients()",
    "decompose": "variance_components(), or netreg.gelbach(base, full)",
    "r2": "rsquared",
    "r2_within": "rsquared_within",
}
FUNCTIONS = {
    **dict.fromkeys(("feols", "ols", "reghdfe", "akm"), "netreg.twfe(formula, data).fit()"),
    **dict.fromkeys(("etable", "esttab", "summary2"), "netreg.summary_col([...])"),
    "coefplot": "a result's plot_coefficients()",
    "iplot": "a result's plot_event_coefficients()",
    "fixef": "a result's effects[term]",
}
_COVARIANCE = ".fit('HC1'), or .fit('cluster', {'groups': 'firm'})"
ARGUMENTS = {
    **dict.fromkeys(("vcov", "vce", "cluster", "groups", "robust", "cov_type"), _COVARIANCE),
    **dict.fromkeys(("fweights", "weights_type"), "freq_weights="),
    "aweights": "weights=",
    "fixef_rm": "drop_singletons=True",
    "max_gap": "a model of moves: NetworkRobust, Sorkin, CRE or GroupedBLM",
    "absorb": "fe() terms in the formula",
}


class ForeignArgument(InputError, TypeError):
    """An argument that a call does not have."""


def refuse_arguments(given: Mapping[str, object], call: str) -> None:
    if given:
        name = next(iter(given))
        hint = f" Use {ARGUMENTS[name]}." if name in ARGUMENTS else ""
        raise ForeignArgument(f"{call} got an unexpected keyword argument {name!r}.{hint}")
