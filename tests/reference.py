"""The method written again from its formulae, on dense matrices. It shares no code with the package."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize, root
from scipy.special import expit
from scipy.stats import weibull_min

DAY = 86_400


class Dense:
    """A log of ``support.make_log`` at its latest click. Times are days, and numbers are standardised."""

    def __init__(self, log, window=30):
        self.window = window
        self.age = np.minimum((log.click.max() - log.click) / DAY, window).to_numpy()
        self.delay = ((log.sale - log.click) / DAY).to_numpy()
        self.y = self.delay <= self.age
        numbers = log[["price", "visits"]].astype(float)
        levels = pd.get_dummies(log[["campaign", "device"]], prefix_sep="=", dtype=float)
        levels = levels[["campaign=b", "campaign=c", "campaign=d", "device=desk"]]
        self.raw = pd.concat([numbers, levels], axis=1)
        self.raw.insert(0, "(intercept)", 1.0)
        self.x = np.column_stack([np.ones(len(log)), (numbers - numbers.mean()) / numbers.std(ddof=0), levels])
        floor = 0.5 / DAY
        self.age, self.delay = np.maximum(self.age, floor), np.maximum(self.delay, floor)
        self.converters = self.x[self.y], self.delay[self.y], self.age[self.y]

    def ridge(self, strength):
        return np.diag([0.0] + [strength] * (self.x.shape[1] - 1))

    def weibull_loglik(self, gamma, shape):
        x, d, a = self.converters
        rate = np.exp(x @ gamma)
        density = shape * rate * d ** (shape - 1) * np.exp(-rate * d**shape)
        return np.log(density / -np.expm1(-rate * a**shape)).sum()

    def information(self, gamma, shape, l2):
        x, _, a = self.converters
        half = np.exp(x @ gamma) * a**shape / 2
        return x.T @ (x * (1 - (half / np.sinh(np.minimum(half, 300))) ** 2)[:, None]) + self.ridge(l2)

    def firth(self, shape=1.0, l2=10):
        def objective(gamma):
            penalty = np.linalg.slogdet(self.information(gamma, shape, l2))[1] - gamma @ self.ridge(l2) @ gamma
            return self.weibull_loglik(gamma, shape) + penalty / 2

        return maximise(objective, self._slow_start())

    def weibull(self, l2=10):
        def objective(theta):
            return self.weibull_loglik(theta[:-1], np.exp(theta[-1])) - theta[:-1] @ self.ridge(l2) @ theta[:-1] / 2

        shape = np.exp(maximise(objective, np.append(self._slow_start(), 0))[-1])
        return np.append(self.firth(shape, l2), shape)

    def open_sample(self, l2=10):
        rows = self.y | (self.age < self.window)
        x, y, a = self.x[rows], self.y[rows], self.age[rows]
        exposure = np.where(y, self.delay[rows], a)

        def objective(gamma):
            rate = np.exp(x @ gamma)
            information = x.T @ (x * -np.expm1(-rate * a)[:, None]) + self.ridge(l2)
            penalty = np.linalg.slogdet(information)[1] - gamma @ self.ridge(l2) @ gamma
            return (y * np.log(rate) - rate * exposure).sum() + penalty / 2

        return maximise(objective, 3 * self._slow_start())

    def _slow_start(self):
        return -np.eye(self.x.shape[1])[0]

    def weibull_maturity(self, gamma, shape=1.0):
        rate = np.exp(self.x @ gamma)
        return np.expm1(-rate * self.age**shape) / np.expm1(-rate * self.window**shape)

    def _by_piece(self, x, theta, knots, splits):
        """Each row's log-hazard in each piece. ``theta`` is each band's slopes, and then each piece's level."""
        band = np.searchsorted(splits, np.append(0, knots), side="right")
        gamma = theta[: -len(band)].reshape(len(splits) + 1, -1)
        return (x[:, 1:] @ gamma.T)[:, band] + theta[-len(band) :], gamma

    def piecewise_objective(self, theta, knots, splits, l2=10):
        x, d, a = self.converters
        log_hazard, gamma = self._by_piece(x, theta, knots, splits)
        own = log_hazard[np.arange(len(d)), (d[:, None] >= knots).sum(axis=1)]
        loglik = own - np.log(d) - (np.exp(log_hazard) * lengths(d, a, knots)).sum(axis=1)
        # With its reference level at 0, each column is penalised for the spread of its levels.
        columns = [np.column_stack([np.zeros(len(gamma)), gamma[:, levels]]) for levels in (slice(2, 5), slice(5, 6))]
        spread = sum((column.shape[1] * column.var(axis=1)).sum() for column in columns)
        return loglik.sum() - l2 * ((gamma[:, :2] ** 2).sum() + spread) / 2

    def piecewise(self, knots, splits):
        start = np.zeros((len(splits) + 1) * (self.x.shape[1] - 1) + len(knots) + 1)
        return maximise(lambda theta: self.piecewise_objective(theta, knots, splits), start)

    def piecewise_maturity(self, theta, knots, splits):
        ahead = lengths(self.age, np.full(len(self.age), self.age.max()), knots)
        return np.exp(-(np.exp(self._by_piece(self.x, theta, knots, splits)[0]) * ahead).sum(axis=1))

    def joint_objective(self, theta, l2=1, delay_l2=10):
        """``theta`` is the probability's coefficients, the rate's, and for the Weibull a shape."""
        width = self.x.shape[1]
        beta, gamma, shape = theta[:width], theta[width : 2 * width], theta[-1] if len(theta) % 2 else 1.0
        p, delays = expit(self.x @ beta), weibull_min(shape, scale=np.exp(-self.x @ gamma / shape))
        seen = np.log(p) + delays.logpdf(np.nan_to_num(self.delay, nan=1)) - delays.logcdf(self.window)
        unseen = np.log1p(-p * delays.cdf(self.age) / delays.cdf(self.window))
        penalty = beta @ self.ridge(l2) @ beta + gamma @ self.ridge(delay_l2) @ gamma
        return np.where(self.y, seen, unseen).sum() - penalty / 2

    def adjusted(self, maturity, l2=1):
        def score(beta):
            return self.x.T @ (self.y - expit(self.x @ beta) * maturity) - self.ridge(l2) @ beta

        return root(score, np.zeros(self.x.shape[1]), tol=1e-13).x

    def sandwich(self, beta, maturity_of, phi, delay_covariance, l2=1):
        x, p, maturity = self.x, expit(self.x @ beta), maturity_of(phi)
        a = x.T @ (x * (maturity * p * (1 - p))[:, None]) + self.ridge(l2)
        b = x.T @ (x * (p * maturity * (1 - p * maturity))[:, None])
        c = x.T @ (p[:, None] * jacobian(maturity_of, phi))
        return np.linalg.inv(a) @ (b + self.ridge(l2) + c @ delay_covariance @ c.T) @ np.linalg.inv(a)


def lengths(start, end, knots):
    edges = np.concatenate([[-np.inf], np.log(knots), [np.inf]])
    return np.clip(np.log(end)[:, None], edges[:-1], edges[1:]) - np.clip(np.log(start)[:, None], edges[:-1], edges[1:])


def jacobian(function, point, step=1e-5):
    """Central differences, with the parameters along the last axis."""
    steps = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in steps], axis=-1)


def hessian(function, point):
    return jacobian(lambda theta: jacobian(function, theta, 1e-4), point, 1e-4)


def maximise(objective, start):
    """By scipy, with no derivatives of ours."""
    with np.errstate(all="ignore"):
        return minimize(lambda theta: -objective(theta) / 100, start, method="BFGS", jac="3-point", tol=1e-10).x
