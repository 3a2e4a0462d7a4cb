"""Two-period panels from the models of classes, of flows and of types. The firms depend on no
seed."""

import numpy as np
import pandas as pd


def _panel(first, second, outcome, **columns):
    n = len(first)
    firm = np.column_stack([first, second]).ravel()
    table = {"worker": np.repeat(np.arange(n), 2), "firm": firm, "year": np.tile([0, 1], n)}
    return pd.DataFrame(table | {"y": outcome.ravel()} | {k: v.ravel() for k, v in columns.items()})


def random_effects(seed, workers=6000, firms=400):
    """Four classes, `firm % 4`. Workers sort on their first firm's effect, within classes too."""
    psi = 0.08 * (np.arange(firms) % 4) + np.random.default_rng(99).normal(0, 0.1, firms)
    rng = np.random.default_rng(seed)
    first = rng.integers(firms, size=workers)
    second = np.where(rng.random(workers) < 0.5, rng.integers(firms, size=workers), first)
    alpha = (4 + 0.6 * psi[first] + rng.normal(0, 0.3, workers))[:, None] + [0, 0]
    psi = psi[np.column_stack([first, second])]
    return _panel(first, second, alpha + psi + rng.normal(0, 0.15, psi.shape), alpha=alpha, psi=psi)


MEANS = np.array([[0.0, 0.6, 1.2], [0.1, 0.8, 1.5], [0.2, 1.0, 1.9]])


def mixture(seed, workers=3000, firms=30):
    """Three classes, `firm % 3`, and three types, with `MEANS` by class and type. Better types
    start in better classes."""
    rng = np.random.default_rng(seed)
    first = rng.integers(firms, size=workers)
    second = np.where(rng.random(workers) < 0.6, rng.integers(firms, size=workers), first)
    kind = rng.binomial(2, 0.25 + 0.25 * (first % 3))[:, None] + [0, 0]
    classes = np.column_stack([first, second]) % 3
    mean = MEANS[classes, kind]
    outcome = mean + rng.normal(size=mean.shape) * (0.15 + 0.03 * classes)
    return _panel(first, second, outcome, kind=kind, group=classes, mean=mean)


def lines(seed, workers=6000, sorting=0.3):
    """Four classes with slopes 0.7 to 1.3. Abler workers move up."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(4, size=(workers, 2))
    alpha = (sorting * np.sign(ends[:, 1] - ends[:, 0]) + rng.normal(4, 0.3, workers))[:, None]
    noise = rng.normal(size=ends.shape) * (0.1 + 0.03 * ends)
    return _panel(*ends.T, 0.1 * ends + (0.7 + 0.2 * ends) * alpha + noise)


def flows(seed, meetings=6000, firms=40):
    """A worker who meets another firm takes the better, up to a logistic taste. `value` is true."""
    value = np.random.default_rng(99).normal(0, 0.6, firms)
    value -= np.log(np.exp(value).sum())
    rng = np.random.default_rng(seed)
    first, offer = rng.integers(firms, size=(2, meetings))
    second = np.where(value[offer] - value[first] > rng.logistic(size=meetings), offer, first)
    both = value[np.column_stack([first, second])]
    return _panel(first, second, 0 * both, value=both)


def types(seed, workers=3000, firms=200):
    """Each match draws a firm near the worker's `alpha`, independently."""
    rng, psi = np.random.default_rng(seed), np.linspace(-0.3, 0.3, firms)
    place = rng.random(workers)
    firm = (np.clip(place[:, None] + rng.normal(0, 0.3, (workers, 2)), -1, 2) % 1 * firms).astype(
        int
    )
    mean = (place + rng.normal(0, 0.2, workers))[:, None] + psi[firm]
    found = _panel(*firm.T, mean + rng.normal(0, 0.15, mean.shape))
    return found[np.repeat(firm[:, 0] != firm[:, 1], 2)]
