"""The mathematics in slow NumPy. It shares no code with the product."""

import itertools

import numpy as np

RIDGE = 1e-5


def expit(eta):
    return 1 / (1 + np.exp(-eta))


def fit(x, y, slope_scale=2.5, intercept_scale=10.0):
    """The Cauchy fixed point, for rows x that start with the intercept."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    scale = np.array([intercept_scale] + [slope_scale] * (x.shape[1] - 1))
    for j in range(1, x.shape[1]):
        distinct = len(set(x[:, j]))
        scale[j] /= [1, np.ptp(x[:, j])][distinct - 1] if distinct < 3 else 2 * x[:, j].std(ddof=1)
    p = np.eye(x.shape[1])
    p[0] = x.mean(axis=0)
    beta, v = np.zeros(x.shape[1]), scale**2
    for _ in range(5000):
        eta = x @ beta
        pi = expit(eta)
        w = pi * (1 - pi)
        cov = np.linalg.inv(x.T * w @ x + p.T / v @ p)
        before, beta = beta, cov @ x.T @ (w * eta + y - pi)
        v = (beta**2 + np.diag(cov) + scale**2) / 2
        if np.abs(beta - before).max() < 1e-12:
            break
    return beta


def weights(x, beta):
    """A beta of None stands for a normal response with σ = 1."""
    x = np.asarray(x, float)
    return np.ones(len(x)) if beta is None else expit(x @ beta) * (1 - expit(x @ beta))


def last_variance(cov):
    return cov[-1, -1]


class Trial:
    """`row(z, arm)` gives a model row, and `criterion(covariance)` gives Ψ.

    `law` lists (z, probability) pairs with the assumed law's first two moments.
    """

    def __init__(self, row=None, criterion=last_variance, arms=2, law=((-1, 0.5), (1, 0.5))):
        self.row = row or (lambda z, arm: [1, *np.atleast_1d(z), 2 * arm - 1])
        self.criterion, self.arms = criterion, range(arms)
        pairs = [(np.array(self.row(z, arm), float), p) for z, p in law for arm in self.arms]
        self.ridge = RIDGE * sum(p * np.outer(x, x) for x, p in pairs) / arms

    def covariance(self, x, beta):
        x = np.asarray(x, float)
        return np.linalg.inv(x.T * weights(x, beta) @ x + self.ridge)

    def rows(self, zs, arms):
        return [self.row(z, arm) for z, arm in zip(zs, arms, strict=False)]

    def psi(self, x, beta):
        return self.criterion(self.covariance(x, beta))

    def myopic(self, x, z, beta):
        return np.array([self.psi([*x, self.row(z, arm)], beta) for arm in self.arms])

    def backward(self, x, y, z, beta, laws, due=None):
        """Ψ_N by the full tree. `laws` lists (z, probability) pairs for each future subject.

        `due[k]` is the number of responses in when the k-th of them is allocated; None freezes β.
        """
        if not laws:
            return self.myopic(x, z, beta)

        def after(rows, y, beta):
            if due and len(y) < due[0]:
                pi = expit(np.dot(rows[len(y)], beta))
                return sum(
                    chance * after(rows, [*y, event], fit(rows[: len(y) + 1], [*y, event]))
                    for event, chance in [(0, 1 - pi), (1, pi)]
                )
            rest = laws[1:], due and due[1:]
            return sum(p * self.backward(rows, y, new, beta, *rest).min() for new, p in laws[0])

        return np.array([after([*x, self.row(z, arm)], list(y), beta) for arm in self.arms])

    def rollout(self, x, z, beta, future):
        """The final Ψ for each first arm, along one trajectory."""
        finals = []
        for arm in self.arms:
            rows = [*x, self.row(z, arm)]
            for new in future:
                values = self.myopic(rows, new, beta)
                rows.append(self.row(new, int(np.argmax(values <= values.min() * (1 + 1e-9)))))
            finals.append(self.psi(rows, beta))
        return np.array(finals)

    def priced(self, x, z, beta, laws, price, cap, endings=None):
        """Each arm's E (k/n) log Ψ plus later prices, trying every coin on a grid with the best.

        `endings` maps a size k to the chance of ending there, having got there.
        """
        if not laws:
            return np.log(self.myopic(x, z, beta))
        grid = np.array(list(itertools.product(range(61), repeat=len(self.arms) - 1))) / 60
        coins = np.column_stack([grid, 1 - grid.sum(axis=1)])
        coins = coins[(coins.min(axis=1) > -1e-9) & (coins.max(axis=1) < cap + 1e-9)]
        cost = price * (coins.max(axis=1) - 1 / len(self.arms))

        def best(rows, new):
            return (
                coins @ self.priced(rows, new, beta, laws[1:], price, cap, endings) + cost
            ).min()

        later = np.array(
            [sum(p * best([*x, self.row(z, arm)], new) for new, p in laws[0]) for arm in self.arms]
        )
        size = len(x) + 1
        ending = (endings or {}).get(size, 0)
        now = size / (size + len(laws)) * np.log(self.myopic(x, z, beta))
        return ending * now + (1 - ending) * later

    def best_design(self, zs, beta, x=()):
        """The least Ψ over every allocation of these subjects."""
        designs = itertools.product(self.arms, repeat=len(zs))
        return min(self.psi([*x, *self.rows(zs, arms)], beta) for arms in designs)
