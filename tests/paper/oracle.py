"""The paper's Algorithm 1 in plain NumPy. It uses nothing of the package."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, logsumexp, softmax

TUKEY_C = 4.685


@dataclass(frozen=True)
class Model:
    """The loss (l + anchor/2·(θ − base)²) / scale on standardised data y."""

    y: np.ndarray
    base: np.ndarray  # the marginal fit
    value: Callable
    gradient: Callable
    scale: np.ndarray | float = 1.0
    anchor: float = 0.0
    units: np.ndarray | float = 1.0
    covariate: np.ndarray | None = None
    added: np.ndarray | float = 0.0  # to S, which is the penalty tr(added·W)
    damping: float = 1.0  # shortens the steps of an unbounded loss, and keeps their fixed point

    def total(self, theta):
        anchoring = self.anchor / 2 * ((theta - self.base) ** 2).sum(axis=0)
        return np.sum((self.value(theta).sum(axis=0) + anchoring) / self.scale)

    def slope(self, theta):
        return (self.gradient(theta) + self.anchor * (theta - self.base)) / self.scale

    def mean_of(self, xi):
        design = np.ones((len(xi), 1))
        if self.covariate is not None:
            design = np.column_stack([design, self.covariate])
        return self.base + design @ np.linalg.lstsq(design, xi - self.base)[0]

    def covariance_of(self, xi):
        residuals = xi - self.mean_of(xi)
        return residuals.T @ residuals / len(xi) + self.added

    def spread_of(self, xi):
        return np.sqrt(self.covariance_of(xi).diagonal())

    def in_data_units(self, W):
        return W / self.units / np.reshape(self.units, (-1, 1))


def gaussian(data):
    y = (data - data.mean(axis=0)) / data.std(axis=0)
    return Model(y, 0 * y, lambda t: (t - y) ** 2 / 2, lambda t: t - y, units=data.std(axis=0))


def tukey(data, scale):
    def inside(residual):
        return np.maximum(1 - (residual / TUKEY_C) ** 2, 0)

    location = np.median(data, axis=0)
    for _ in range(100):
        location = np.average(data, axis=0, weights=inside((data - location) / scale) ** 2)
    y = (data - location) / scale
    return Model(
        y,
        0 * y,
        lambda t: TUKEY_C**2 / 6 * (1 - inside(t - y) ** 3),
        lambda t: (t - y) * inside(t - y) ** 2,
        units=scale,
    )


def bernoulli(y, anchor):
    base = 0 * y + logit(y.mean(axis=0))
    value, gradient = (lambda t: np.logaddexp(0, t) - y * t), (lambda t: expit(t) - y)
    return Model(y, base, value, gradient, 0.25 + anchor, anchor)


def poisson(y, anchor, offset=None):
    """An offset is also a covariate."""
    exposure = np.ones(len(y)) if offset is None else np.exp(offset)
    base = np.log(np.outer(exposure, y.sum(axis=0) / exposure.sum()))
    value, gradient = (lambda t: np.exp(t) - y * t), (lambda t: np.exp(t) - y)
    scale = y.mean(axis=0) + anchor
    damping = np.max((y + np.exp(base) + anchor) / scale)
    return Model(y, base, value, gradient, scale, anchor, covariate=offset, damping=damping)


def poisson_by_total(y, anchor):
    """The log row total is the offset, and S gets back the variance that this takes away."""
    model = poisson(y, anchor, np.log(y.sum(axis=1)))
    S = model.covariance_of(least_loss(model))
    spread, along = np.sqrt(S.diagonal()), np.sqrt(y.sum(axis=0) / y.sum())
    lost = max(0, 1 - along / spread @ S @ (along / spread))
    return replace(model, added=lost * np.outer(along * spread, along * spread))


def reparameterised_poisson(y, anchor):
    totals = y.sum(axis=0)
    return replace(
        poisson(y, anchor),
        value=lambda t: y * (logsumexp(t, axis=0) - t),
        gradient=lambda t: totals * softmax(t, axis=0) - y,
        scale=totals / 2 + anchor,
        damping=1.0,
    )


def graphical_lasso(S, penalty, state=None):
    """ADMM. Returns W and a state from which to start the next call."""
    sparse, dual = state or (np.diag(1 / S.diagonal()), 0 * S)
    rho = S.diagonal().mean() ** 2
    for _ in range(5000):
        values, vectors = np.linalg.eigh(rho * sparse - dual - S)
        dense = vectors * (values + np.sqrt(values**2 + 4 * rho)) / (2 * rho) @ vectors.T
        moved, previous = dense + dual / rho, sparse
        sparse = moved - np.clip(moved, -penalty / rho, penalty / rho)
        dual = rho * (moved - sparse)
        if max(abs(dense - sparse).max(), abs(sparse - previous).max()) < 1e-10 * sparse.max():
            return sparse, (sparse, dual)
    raise AssertionError("the reference solver did not converge")


def least_loss(model):
    """Each cell's own minimiser, sought from the mean."""
    theta = model.base
    for _ in range(1000):
        theta = theta - model.slope(theta) / model.damping
    return theta


def spread_at_least_loss(model):
    """The penalty's scale, unless the fit starts with a gradient step."""
    return model.spread_of(least_loss(model))


def algorithm_one(model, lam, phi, start="mean", n_steps=None, spread=None):
    """Return W and the values of 2F/n at the start and after each step.

    Without `n_steps` it runs to the fixed point. `spread` scales the penalty; by default it is
    that of the first step's Ξ.
    """
    n, m = model.y.shape
    xi, mean = model.y if start == "data" else model.base, model.base
    W, state, history = np.diag(1 / model.y.var(axis=0)), None, []
    for _ in range(n_steps or 20_000):
        theta = xi + phi * (mean - xi) @ W
        step = (theta - model.slope(theta) - xi) / model.damping
        spread = model.spread_of(xi + step) if spread is None else spread
        penalty = lam * np.outer(spread, spread) * (1 - np.eye(m))
        history.append(
            2 * model.total(theta) / (n * phi)
            + np.sum((theta - mean) @ W * (xi - mean)) / n
            - np.linalg.slogdet(W)[1]
            + np.sum(penalty * abs(W) + model.added * W)
        )
        xi = xi + step
        mean = model.mean_of(xi)
        W, state = graphical_lasso(model.covariance_of(xi), penalty, state)
        if n_steps is None and abs(step).max() < 1e-7:
            break
    else:
        assert n_steps, "the reference did not converge"
    return model.in_data_units(W), np.array(history)
