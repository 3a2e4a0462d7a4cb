"""Leave-out forms in one or two outcomes, by the textbook formulas on dense matrices."""

import numpy as np
import pandas as pd


class DenseFit:
    """Weighted least squares on dummies for `terms`, and on any `covariates`."""

    def __init__(self, df, terms, weights=None, covariates=()):
        self.df, self.n = df, len(df)
        self.w = np.ones(self.n) if weights is None else df[weights].to_numpy(float)
        dummies = {term: pd.get_dummies(df[term]).astype(float) for term in terms}
        x = np.hstack([*dummies.values(), df[list(covariates)].to_numpy(float)])
        coefs = np.linalg.pinv(x * np.sqrt(self.w)[:, None], 1e-10) * np.sqrt(self.w)
        self.hat, self.by_level, self.by_row, start = x @ coefs, {}, {}, 0
        for term, own in dummies.items():
            self.by_level[term] = pd.DataFrame(coefs[start : start + own.shape[1]], own.columns)
            self.by_row[term] = own.to_numpy() @ self.by_level[term].to_numpy()
            start += own.shape[1]

    def covariance(self, first, second, target=None):
        """The matrix B of the plug-in covariance y'Bz between two terms' effects."""
        share = np.asarray(self.w if target is None else target, float)
        share = share / share.sum()
        return (
            self.by_row[first].T @ (np.diag(share) - np.outer(share, share)) @ self.by_row[second]
        )

    def bias(self, matrix, clusters, v, y):
        """That of v'By: the products of v with the errors of predicting each cluster's y."""
        v, resid, bias = v - np.average(v, weights=self.w), y - self.hat @ y, 0.0
        for rows in pd.Series(np.arange(self.n)).groupby(np.asarray(clusters)).indices.values():
            block = np.ix_(rows, rows)
            errors = np.linalg.solve(np.eye(len(rows)) - self.hat[block], resid[rows])
            bias += v[rows] @ (matrix[block] + matrix[block].T) @ errors / 2
        return bias

    def corrected(self, matrix, clusters, y, z=None):
        """y'Bz, less the mean of the two ways to estimate its bias."""
        y, z = (np.asarray(own, float) for own in (y, y if z is None else z))
        both = self.bias(matrix, clusters, y, z) + self.bias(matrix, clusters, z, y)
        return y @ matrix @ z - both / 2


def match_clusters(df):
    """A mover's matches, and a stayer's rows."""
    moves = df.groupby("worker").firm.transform("nunique") > 1
    return np.where(moves, df.groupby(["worker", "firm"]).ngroup(), -1 - np.arange(len(df)))
