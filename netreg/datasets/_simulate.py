"""A simulated worker-firm panel whose true effects are known."""

import numbers

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_integer
from netreg._types import Floats, Ints


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low <= value <= high or not np.isfinite(value):
        raise InputError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}.")


def _careers(
    rng: np.random.Generator, size: Floats, shape: tuple[int, int], move_rate: float
) -> Ints:
    """Each worker's firm in each year. A move goes to another firm, in proportion to its size."""
    upper = np.cumsum(size)
    firm = np.empty(shape, np.int64)
    firm[:, 0] = np.searchsorted(upper[:-1], rng.uniform(0, upper[-1], shape[0]))
    for year in range(1, shape[1]):
        old = firm[:, year - 1]
        draw = rng.uniform(0, upper[-1] - size[old])
        new = np.searchsorted(upper[:-1], draw + size[old] * (draw > upper[old] - size[old]))
        firm[:, year] = np.where(rng.random(shape[0]) < move_rate, new, old)
    return firm


@public
def simulate_panel(
    n_workers: int = 5_000,
    n_firms: int = 300,
    n_years: int = 5,
    *,
    move_rate: float = 0.15,
    sorting: float = 0.6,
    noise: float = 0.15,
    heteroskedastic: bool = True,
    match_sd: float = 0.0,
    node_shock_sd: float = 0.0,
    complementarity: float = 0.0,
    age_effect: float = 0.0,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Simulate a balanced panel of log wages.

    The wage is α + ψ + `complementarity` × αψ + `age_effect` × (age − 40)²/100 + error.

    Parameters
    ----------
    n_workers, n_firms, n_years : int
        Firm sizes are log-normal, so a few small firms may never appear.
    move_rate : float
        The chance of changing firm in a year.
    sorting : float
        The slope of α on the effect of the worker's first firm.
    noise : float
        The standard deviation of the independent error.
    heteroskedastic : bool
        Whether that error is larger in small firms.
    match_sd : float
        The standard deviation of an error shared by all rows of a match.
    node_shock_sd : float
        The standard deviation of firm shocks U. A move from firm s to firm t changes the wage by
        U_s + U_t for good, as in Sakamoto (2025).
    complementarity : float
        The interaction β of the Tukey model.
    age_effect : float
        The coefficient of (age − 40)²/100.
    seed : int or None

    Returns
    -------
    DataFrame
        `worker`, `firm`, `year`, `age` and `wage`; the instruments `schooling` (of the worker) and
        `size` (of the firm), which are related to the effects but not to the errors; and the true
        effects `worker_effect` and `firm_effect`.

    Examples
    --------
    >>> import netreg as nr
    >>> nr.datasets.simulate_panel(100, 5, 3).shape[0]
    300
    """
    for name, value, minimum in (
        ("n_workers", n_workers, 1),
        ("n_firms", n_firms, 2),
        ("n_years", n_years, 1),
    ):
        check_integer(name, value, minimum)
    _check_range("move_rate", move_rate, 0, 1)
    for name, spread in (
        ("noise", noise),
        ("match_sd", match_sd),
        ("node_shock_sd", node_shock_sd),
    ):
        _check_range(name, spread, 0, np.inf)
    rng, shape = np.random.default_rng(seed), (n_workers, n_years)
    log_size = rng.normal(size=n_firms)
    psi = 0.16 * log_size + rng.normal(0, 0.12, n_firms)
    firm = _careers(rng, np.exp(log_size), shape, move_rate)
    schooling = rng.normal(size=n_workers)
    alpha = 0.32 * schooling + sorting * psi[firm[:, 0]] + rng.normal(0, 0.2, n_workers)
    age = rng.integers(20, 58, (n_workers, 1)) + np.arange(n_years)

    scale = 0.5 + 1 / np.sqrt(1 + np.exp(log_size)) if heteroskedastic else np.ones(n_firms)
    error = noise * scale[firm] * rng.normal(size=shape)
    matches, match = np.unique(np.arange(n_workers)[:, None] * n_firms + firm, return_inverse=True)
    error += match_sd * rng.normal(size=len(matches))[match.reshape(shape)]
    shock = node_shock_sd * rng.normal(size=n_firms)[firm]
    moved = firm[:, 1:] != firm[:, :-1]
    error[:, 1:] += np.cumsum(moved * (shock[:, 1:] + shock[:, :-1]), axis=1)

    alpha_rows, psi_rows = np.broadcast_to(alpha[:, None], shape), psi[firm]
    mean = alpha_rows + psi_rows + complementarity * alpha_rows * psi_rows
    columns = {
        "worker": np.arange(n_workers)[:, None],
        "firm": firm,
        "year": 2000 + np.arange(n_years),
        "age": age,
        "wage": mean + age_effect * (age - 40) ** 2 / 100 + error,
        "schooling": 12 + 2 * schooling[:, None],
        "size": np.exp(log_size)[firm] * n_workers / np.exp(log_size).sum(),
        "worker_effect": alpha_rows,
        "firm_effect": psi_rows,
    }
    return pd.DataFrame({name: np.broadcast_to(v, shape).flatten() for name, v in columns.items()})
