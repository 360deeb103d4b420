import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import iggl_dask as ig
from iggl_dask import losses
from iggl_dask.losses.prox import WORK_ROWS, prox

REAL, COUNT, BIT, SIGN = [-3.0, 0.0, 0.7], [0, 1, 4], [0, 1], [-1, 1]
CASES = [
    (losses.Gaussian(), REAL),
    (losses.Huber(), REAL),
    (losses.Tukey(), REAL),
    (losses.Hampel(), REAL),
    (losses.Hampel(a=2, b=3, c=4), REAL),
    (losses.Poisson(), COUNT),
    (losses.NegativeBinomial(size=1.5), COUNT),
    (losses.Bernoulli(), BIT),
    (losses.Binomial(trials=4), COUNT),
    (losses.Multinomial(), BIT),
    (losses.Ordinal(thresholds=(-1, -0.9, 2)), [0, 1, 2, 3]),
    (losses.Hinge(), SIGN),
    (losses.Hinge(c=0.4), SIGN),
    (losses.Savage(), SIGN),
    (losses.Lorenz(), SIGN),
]
THETA = np.linspace(-12, 12, 4801)[:, None] + 1e-3 / np.pi


@pytest.mark.parametrize(("loss", "y"), CASES, ids=repr)
def test_gradient_matches_finite_differences(loss, y):
    slope = (loss.value(THETA + 1e-6, y) - loss.value(THETA - 1e-6, y)) / 2e-6
    np.testing.assert_allclose(loss.gradient(THETA, y), slope, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("loss", "y"), [c for c in CASES if c[0].curvature_bound], ids=repr)
def test_curvature_bound_holds_and_is_tight(loss, y):
    steepest = np.abs(np.diff(loss.gradient(THETA, y), axis=0) / np.diff(THETA, axis=0)).max()
    assert steepest <= loss.curvature_bound + 1e-9
    # A multinomial's bound is for all its coordinates together.
    assert steepest >= (0.49 if loss.name == "multinomial" else 0.98) * loss.curvature_bound


def test_likelihood_losses_are_negative_log_likelihoods():
    theta, y = np.linspace(-6, 5, 50)[:, None], np.array(COUNT)
    rate, share = np.exp(theta), special.expit(theta)
    cuts = np.array([-np.inf, -2, 0, 0.5, 3, np.inf])
    levels = special.expit(cuts[y + 1] - theta) - special.expit(cuts[y] - theta)
    for loss, log_likelihood in [
        (losses.Ordinal(thresholds=cuts[1:-1]), np.log(levels)),
        (losses.Poisson(), stats.poisson.logpmf(y, rate)),
        (losses.Binomial(trials=4), stats.binom.logpmf(y, 4, share)),
        (losses.NegativeBinomial(size=2), stats.nbinom.logpmf(y, 2, 2 / (2 + rate))),
    ]:
        assert np.ptp(loss.value(theta, y) + log_likelihood, axis=0).max() < 1e-10


def test_polynomial_exp_and_softplus_are_accurate_over_the_whole_range():
    theta = np.linspace(-690, 690, 20001)
    np.testing.assert_allclose(losses.Poisson().value(theta, 0), np.exp(theta), rtol=1e-14)
    np.testing.assert_allclose(losses.Bernoulli().value(theta, 0), np.logaddexp(0, theta), 1e-14)
    np.testing.assert_allclose(losses.Bernoulli().gradient(theta, 0), special.expit(theta), 1e-14)


@pytest.mark.parametrize(
    ("loss", "psi"),
    [
        (losses.Huber(), lambda t: min(t, 1.345)),
        (losses.Tukey(), lambda t: t * (1 - (t / 4.685) ** 2) ** 2 * (t < 4.685)),
        (losses.Hampel(), lambda t: np.interp(t, [0, 2, 4, 8], [0, 2, 2, 0])),
    ],
)
def test_robust_losses_integrate_the_papers_psi(loss, psi):
    for size in (0.5, 3.0, 4.5, 7.0, 20.0):
        area = integrate.quad(psi, 0, size, points=[1.345, 2, 4, 4.685, 8])[0]
        assert loss.value(1.0, 1.0 + size) == pytest.approx(area)


def test_margin_losses_are_the_papers():
    v = np.linspace(-3, 3, 61)
    hinge = np.select([v <= 0, v <= 1], [0.5 - v, (1 - v) ** 2 / 2])
    np.testing.assert_allclose(losses.Hinge().value(-v, -1), hinge, atol=1e-15)
    np.testing.assert_allclose(losses.Savage().value(v, 1), (1 + np.exp(2 * v)) ** -2)
    np.testing.assert_allclose(losses.Lorenz().value(v, 1), np.log1p((v - 1) ** 2) * (v <= 1))


@pytest.mark.parametrize(
    ("loss", "y"),
    [
        (losses.Poisson(), [0, 1, 50, 1e6]),
        (losses.NegativeBinomial(size=0.2), [0, 1, 50, 1e6]),
        (losses.Binomial(trials=1000), [0, 3, 999, 1000]),
        (losses.Huber(), [-1e6, -2, 0.1, 40]),
        (losses.Hinge(c=0.05), SIGN),
        (losses.Lorenz(), SIGN),
    ],
    ids=repr,
)
def test_scalar_solver_finds_the_minimum_from_far_away(loss, y):
    centre, y = (np.ravel(each).astype(float) for each in np.meshgrid([-15, -2, 0, 1, 9], y))
    t = centre.copy()
    with loss._address() as address:
        parameters, work = np.array(loss._parameters(), float), np.empty((WORK_ROWS, len(t)))
        assert prox(address, parameters, loss._reach, 0.3, len(t), t, y, centre, work) == 0
    for found, cell, middle in zip(t, y, centre, strict=True):
        root = optimize.brentq(
            lambda u, c=cell, m=middle: loss.gradient(u, c) + 0.3 * (u - m), -100, 100, xtol=1e-12
        )
        assert found == pytest.approx(root, abs=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: losses.Tukey(c=0),
        lambda: losses.Poisson(anchor=-1),
        lambda: losses.Huber(scale=float("nan")),
        lambda: losses.Hampel(a=5, b=4),
        lambda: losses.Ordinal(thresholds=(1, 0)),
    ],
)
def test_senseless_constants_are_refused(make):
    with pytest.raises(ig.InputError, match="give"):
        make()
