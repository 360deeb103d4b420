"""A failure shows: with its traceback, and never under another cause."""

import logging

import numpy as np
import pytest

import iggl_dask as ig
from iggl_dask.fitting import w_step
from iggl_dask.selection import scoring_covariance
from tests.samples import latent, with_cells_set

HOLED = with_cells_set(latent(2000), np.nan, 0.3)


def break_the_solver(monkeypatch, error):
    def broken_solver(*_, **__):
        raise error

    monkeypatch.setattr(w_step, "solve", broken_solver)


@pytest.mark.parametrize("error", [ZeroDivisionError, OverflowError])
def test_a_fault_of_ours_is_not_blamed_on_lambda(error, monkeypatch):
    break_the_solver(monkeypatch, error("ours"))
    with pytest.raises(error, match="ours"):
        ig.fit_path(latent(), "gaussian")


def test_a_numerical_failure_keeps_its_place_and_traceback(monkeypatch, caplog):
    break_the_solver(monkeypatch, np.linalg.LinAlgError("singular"))
    with caplog.at_level(logging.INFO, "iggl_dask"), pytest.raises(ig.IgglError) as raised:
        ig.fit(latent(), "gaussian", lam=0.2)
    assert "in broken_solver (LinAlgError: singular)" in str(raised.value)
    for text in (raised.value.__notes__[0], caplog.text):
        assert "Traceback" in text and "in solve_step" in text


def test_the_common_covariance_of_a_path_converges_without_a_word():
    assert not ig.fit_path(HOLED, "gaussian", n_lams=8).warnings


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("_MOST_STEPS", 2, "still moved by .* after 2 passes"),
        ("_TOLERANCE", 1e-30, "could not be solved"),
    ],
)
def test_and_says_so_if_it_does_not(name, value, message, monkeypatch):
    monkeypatch.setattr(scoring_covariance, name, value)
    with pytest.warns(ig.IgglWarning, match=f"PIC and EBIC may be off.*{message}"):
        ig.fit_path(HOLED, "gaussian", n_lams=8)
