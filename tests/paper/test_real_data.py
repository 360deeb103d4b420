"""Graphs of public data sets agree with groups that the fit never saw."""

import numpy as np
import pandas as pd
import pytest

import iggl_dask as ig

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")


def share_within(edges, group_of):
    return np.mean(edges["source"].map(group_of) == edges["target"].map(group_of))


def test_tukey_keeps_stocks_in_their_sectors(real_data):
    returns = np.log(pd.read_csv(real_data / "sp500/prices.csv.gz")).diff().iloc[1:]
    sectors = pd.read_csv(real_data / "sp500/info.csv", index_col="ticker")["sector"]
    robust, plain = (ig.fit(returns, loss, n_edges=1000) for loss in ("tukey", "gaussian"))
    assert robust.converged and abs(robust.n_edges - 1000) <= 10
    assert share_within(robust.edges, sectors) >= 0.98
    assert share_within(plain.edges, sectors) < 0.9


def test_personality_items_link_within_their_traits(real_data):
    graph = ig.fit(real_data / "bfi/bfi.csv.gz")
    assert graph.converged and graph.n_rows == 2800 and graph.n_edges >= 25
    items = graph.names[:25]
    between_items = graph.edges[graph.edges[["source", "target"]].isin(items).all(axis=1)]
    # By chance, one pair in six shares a trait.
    assert share_within(between_items.head(25), lambda item: item[0]) >= 0.8


def test_senators_link_within_their_parties(real_data):
    graph = ig.fit(real_data / "senate109/votes.csv.gz")
    parties = pd.read_csv(real_data / "senate109/legislators.csv", index_col="legislator")["party"]
    assert graph.converged and graph.n_rows == 645 and graph.n_edges >= 100
    assert share_within(graph.edges.head(100), parties) >= 0.9
    # One succeeded the other, so they share no vote.
    assert (
        not graph.edges.head(100)
        .isin(["CORZINE (D NJ)", "MENENDEZ (D NJ)"])
        .sum(axis=1)
        .eq(2)
        .any()
    )
