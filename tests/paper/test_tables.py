"""The benchmark's own parts, and its headline contrasts on a few seeds."""

from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.special import expit

import iggl_dask as ig
from benchmarks import paper, paper_peers


def mean_rates(name, setting, n_methods, seeds):
    table = paper.TABLES[name]
    table = replace(table, methods=table.methods[:n_methods])
    entries = paper.measure(table, setting, seeds, seeds)
    assert not any(entry.n_unconverged for entry in entries)
    return [np.mean(entry.rates) for entry in entries]


def test_tukey_survives_outliers_that_ruin_the_graphical_lasso():
    tukey, plain = mean_rates("1", "m=100, 20%", 2, seeds=2)
    assert tukey > 55 and plain < 20


def test_default_options_find_the_graph_of_counts():
    for setting, least in [("very sparse", 69), ("sparse", 65), ("dense", 87)]:
        assert mean_rates("counts", setting, 1, seeds=4)[0] >= least


def test_nodewise_regression_is_the_l1_logistic_regression():
    spins = ig.simulate.ising(200, 8, n_edges=6).data
    centred, ones, lam = spins - spins.mean(axis=0), 1.0 * (spins > 0), 0.04
    slopes = paper_peers.logistic_slopes(centred, ones, lam, np.zeros((8, 8)))
    for j in range(8):
        others = np.arange(8) != j
        # Optimality: the score is ±λ where a slope is not zero, and within ±λ elsewhere.
        linear = centred @ slopes[:, j]
        intercept = optimize.brentq(
            lambda b, t, y: np.mean(expit(t + b) - y), -9, 9, (linear, ones[:, j])
        )
        score = (ones[:, j] - expit(linear + intercept)) @ centred / len(spins)
        active = slopes[:, j] != 0
        np.testing.assert_allclose(score[active], lam * np.sign(slopes[active, j]), atol=1e-3)
        assert abs(score[others]).max() < lam + 1e-3
    assert slopes.any() and not slopes.diagonal().any()


def test_the_command_prints_a_table(capsys):
    paper.main(["--table", "counts", "--seeds", "1"])
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line]
    assert len(rows) == 2 + len(paper.TABLES["counts"].methods)
    data, truth = ig.simulate.counts(1000, 100, level=1, spread=1, seed=0)
    rate = ig.metrics.identification_rate(ig.fit(data, n_edges=150), truth)
    assert [rows[0][-1].strip(), rows[2][-1].strip()] == ["dense", f"{100 * rate:.1f}"]
    rates = np.array([row[1:] for row in rows[2:]], float)
    assert (rates[0] > rates[-2:] + 20).all()  # the rank-based method and the graphical lasso
