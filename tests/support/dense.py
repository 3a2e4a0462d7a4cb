"""Textbook computations on dense matrices, which share no code with the package."""

import numpy as np
import pandas as pd


def dummies(ids):
    return pd.get_dummies(ids).to_numpy(float)


def incidence(origin, destination):
    nodes = np.unique(np.r_[origin, destination])
    return (np.asarray(destination)[:, None] == nodes) * 1.0 - (
        np.asarray(origin)[:, None] == nodes
    )


def wls(x, y, w):
    root = np.sqrt(w)
    return np.linalg.lstsq(x * root[:, None], y * root, rcond=1e-11)[0]


def covariance_matrix(u, v, w):
    """A, such that β'Aβ is the weighted covariance of uβ and vβ."""
    share = w / w.sum()
    a = (u - share @ u).T @ ((v - share @ v) * share[:, None])
    return (a + a.T) / 2


def block_readers(blocks):
    """The design, and for each block the matrix that reads off its part of the fit."""
    readers = {
        name: np.hstack([b if other == name else 0 * b for other, b in blocks.items()])
        for name in blocks
    }
    return np.hstack(list(blocks.values())), readers


def match_clusters(df):
    """A mover's match is one cluster; each row of a stayer is its own."""
    mover = df.groupby("worker")["firm"].transform("nunique").to_numpy() > 1
    return np.where(mover, df.groupby(["worker", "firm"]).ngroup(), -1 - np.arange(len(df)))


def three_estimators(x, y, w, clusters, forms, error_variance=None, outcome=None):
    """Plug-in, homoskedastic and leave-out values of each form, refitting without each cluster."""
    beta, bread = wls(x, y, w), np.linalg.pinv(x.T @ (x * w[:, None]), 1e-11, hermitian=True)
    if error_variance is None:
        error_variance = w @ (y - x @ beta) ** 2 / (len(y) - np.linalg.matrix_rank(x))
    outcome = y - np.average(y, weights=w) if outcome is None else outcome
    meat = np.zeros(bread.shape)
    for cluster in np.unique(clusters):
        out = clusters == cluster
        error = y[out] - x[out] @ wls(x[~out], y[~out], w[~out])
        meat += np.outer(x[out].T @ (w * outcome)[out], x[out].T @ (w[out] * error))
    rows = {
        name: beta @ a @ beta
        - np.array([0, error_variance * np.sum(a * bread), np.sum(a * (bread @ meat @ bread))])
        for name, a in forms.items()
    }
    return pd.DataFrame(rows, index=["plugin", "homoskedastic", "leave_out"]).T


def all_covariances(readers, w):
    names = list(readers)
    return {
        f"var({a})" if a == b else f"cov({a}, {b})": covariance_matrix(readers[a], readers[b], w)
        for i, a in enumerate(names)
        for b in names[i:]
    }


def star_inverse(laplacian):
    """L* of Jochmans and Weidner (2019)."""
    unit = 1 / np.sqrt(np.diag(laplacian))
    scaled = laplacian * unit * unit[:, None]
    return np.linalg.pinv(scaled, 1e-11, hermitian=True) * unit * unit[:, None]
