"""A Bayesian VAR in levels, with a Minnesota prior and one on the sum of coefficients.

The priors are dummy observations, as in Bańbura, Giannone and Reichlin (2010).
"""

import numpy as np


def _regressors(y, lags):
    """Return the rows (y_{t-1}, ..., y_{t-p}, 1), from t = p to one after the last."""
    parts = [y[lags - k : len(y) + 1 - k] for k in range(1, lags + 1)]
    return np.column_stack([*parts, np.ones(len(y) - lags + 1)])


def _residual_size(series, lags):
    x = _regressors(series[:, None], lags)[:-1]
    return (series[lags:] - x @ np.linalg.lstsq(x, series[lags:])[0]).std()


class MinnesotaVAR:
    def __init__(self, y, lags=13, tightness=0.1):
        count = y.shape[1]
        sizes = np.diag([_residual_size(series, lags) for series in y.T]) / tightness
        means = np.diag(y.mean(axis=0)) / (10 * tightness)
        # Each series is a random walk, the more surely at distant lags, and stays put.
        prior_x = np.vstack(
            [np.kron(np.diag(np.arange(1, lags + 1)), sizes), np.tile(means, lags)]
        )
        prior_y = np.vstack([sizes, np.zeros((count * (lags - 1), count)), means])

        x = _regressors(y, lags)
        all_x = np.vstack([x[:-1], np.pad(prior_x, ((0, 0), (0, 1)))])
        self.slopes = np.linalg.lstsq(all_x, np.vstack([y[lags:], prior_y]))[0]
        self.covariance = np.cov(y[lags:] - x[:-1] @ self.slopes, rowvar=False)
        self.state = x[-1, :-1]

    def forecast(self, steps):
        """Return ``(steps, series)``."""
        state, path = self.state, []
        for _ in range(steps):
            path.append(np.r_[state, 1] @ self.slopes)
            state = np.r_[path[-1], state[: -len(path[-1])]]
        return np.array(path)

    def given(self, series, path):
        """Return `forecast`, given the path of one series."""
        steps, count = len(path), len(self.covariance)
        # The errors are M u, where M holds the responses to the shocks u of each step.
        state, responses = np.eye(count, len(self.state)), []
        for _ in range(steps):
            responses.append(state[:, :count].T)
            state = np.hstack([state @ self.slopes[:-1], state[:, :-count]])
        m = sum(np.kron(np.eye(steps, k=-k), r) for k, r in enumerate(responses))
        covariance = m @ np.kron(np.eye(steps), self.covariance) @ m.T

        plain, fixed = self.forecast(steps), slice(series, None, count)
        weights = np.linalg.solve(covariance[fixed, fixed], path - plain[:, series])
        return plain + (covariance[:, fixed] @ weights).reshape(steps, count)
