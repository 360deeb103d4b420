"""The search's rounds: on any number of threads, resumed at any of them, and what they read."""

import dask
import numpy as np
import pandas as pd
import pytest

import iggl_dask as ig
from benchmarks import default_graph_data as made
from iggl_dask.covariance.matrix import keys_of
from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.scanning.meetings import Meetings
from iggl_dask.search import rounds, team
from tests.samples import assert_same_graph, with_cells_set

WORDS = made.bursty_tree(0, 2500, 700).data
CASES = {
    "wide": (WORDS, {"route": "wide"}),
    "dense": (WORDS, {"route": "dense"}),
    "passes": (with_cells_set(ig.simulate.gaussian(400, 500).data, np.nan, 0.02), {"tol": 1e-2}),
}


def count_rounds(patch, interrupt_at=None):
    taken, original = [], rounds.next_round

    def next_round(search, *rest):
        if len(search.question.evidence) >= 500:  # and so no trial of the counting noise
            if len(taken) == interrupt_at:
                raise KeyboardInterrupt
            taken.append(search.standing.number)
        return original(search, *rest)

    patch.setattr(rounds, "next_round", next_round)
    return taken


@pytest.mark.parametrize("seed", range(3))
def test_joined_tables_answer_as_a_dictionary(seed):
    rng, expected, tables = np.random.default_rng(seed), {}, []
    for _ in range(3):
        keys = np.unique(keys_of(*rng.integers(12, size=(2, 20))))
        tables.append(PairTable(keys, rng.normal(size=len(keys))))
        expected = dict(zip(*tables[-1], strict=True)) | expected
    asked = keys_of(*rng.integers(14, size=(2, 200)))
    found = PairTable.joined(tables).at(asked)
    np.testing.assert_array_equal(found, [expected.get(key, np.nan) for key in asked])


@pytest.mark.parametrize("n_threads", [3, 8])
def test_any_number_of_threads_gives_the_same_graph(n_threads, monkeypatch):
    monkeypatch.setattr(team, "_LEAST_SHARED", 0)
    with dask.config.set(num_workers=1):
        expected = ig.fit(WORDS, route="wide")
    with dask.config.set(num_workers=n_threads):
        graph = ig.fit(WORDS, route="wide")
    assert_same_graph(graph, expected)
    np.testing.assert_allclose(graph.edges["p_value"], expected.edges["p_value"], 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_killed_search_resumes_at_its_last_round(case, tmp_path, monkeypatch):
    data, options = CASES[case]
    with monkeypatch.context() as patch:
        all_rounds = count_rounds(patch)
        expected = ig.fit(data, **options)
    taken = []
    for n_rounds in (2, len(all_rounds) // 2):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            taken.append(count_rounds(patch, interrupt_at=n_rounds))
            ig.fit(data, checkpoint=tmp_path, **options)
    taken.append(count_rounds(monkeypatch))
    graph = ig.fit(data, checkpoint=tmp_path, **options)
    assert [number for each in taken for number in each] == all_rounds
    pd.testing.assert_frame_equal(graph.edges, expected.edges, atol=1e-9)


def test_no_pair_is_read_twice_not_even_after_a_kill(tmp_path, monkeypatch):
    read, original = [], Meetings._at

    def at(self, rows, columns):
        read.append(keys_of(rows, columns))
        return original(self, rows, columns)

    monkeypatch.setattr(Meetings, "_at", at)
    options = {"route": "wide", "count_noise": 0, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_rounds(patch, interrupt_at=3)
        ig.fit(WORDS, **options)
    read.pop()  # those of the round that was lost
    ig.fit(WORDS, **options)
    keys = np.concatenate(read)
    assert len(read) > 3 and len(np.unique(keys)) == len(keys)


def test_a_scan_that_was_resumed_has_every_pair_of_its_search(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_rounds(patch, interrupt_at=3)
        ig.scan(WORDS, route="wide", checkpoint=tmp_path)
    graph = ig.fit(ig.scan(WORDS, route="wide", checkpoint=tmp_path))
    assert not graph.warnings
    assert_same_graph(graph, ig.fit(ig.scan(WORDS, route="wide")))
