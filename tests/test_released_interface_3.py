"""Uses every function, argument, attribute and flag that 85857e2 added, as a program would.

This file is frozen: a change that needs it edited breaks users' programs. Add a file for the
names of a later release.
"""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import iggl_dask as ig
from iggl_dask.cli.commands import iggl

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")

N, M = 400, 12
NAMES = list("abcdefghijkl")
ROWS = np.arange(N)
VALUES = np.random.default_rng(0).normal(size=(N, M)).cumsum(axis=1)
TABLE = pd.DataFrame(VALUES, columns=NAMES)
RATES = np.exp(1 + 0.7 * np.diff(VALUES, axis=1, prepend=0).repeat(2, axis=1)[:, :M])
COUNTS = pd.DataFrame(np.random.default_rng(1).poisson(RATES), columns=NAMES)
TYPES = ["gene"] * 6 + ["antibody"] * 6
WORDS = ["red wine", "blue sky", "old town", "cold rain", "long road", "new york"]
PARAGRAPHS = [" ".join(np.random.default_rng(k).choice(WORDS, 3)) for k in range(2 * N)]
TEXTS = [f"<em>{PARAGRAPHS[k]}</em>\n\n{PARAGRAPHS[N + k]}" for k in range(N)]
OF_TEXT = {"clean": True, "passages": "all", "split": "paragraphs", "feature_types": "none"}


def test_options_for_text():
    assert "em" in ig.fit(TEXTS, lam=0.3, clean=False, passages="all").names
    assert "em" not in ig.fit(TEXTS, lam=0.3, clean=True, passages="once").names
    assert ig.fit(TEXTS, lam=0.3, passages="all", split=4).n_rows == 3 * N
    assert ig.fit(TEXTS, lam=0.3, passages="all", split="sentences").n_rows >= N
    assert "und" not in ig.fit([f"{t} und" for t in TEXTS], lam=0.3, stop_words="german").names
    assert ig.fit([t.split() for t in PARAGRAPHS], lam=0.3).n_rows == 2 * N


def test_every_function_takes_them(tmp_path):
    assert ig.ingest(TEXTS, tmp_path / "store", **OF_TEXT).n_rows == 2 * N
    assert ig.scan(TEXTS, **OF_TEXT).n_rows == 2 * N
    assert ig.fit_path(TEXTS, lams=[0.3], **OF_TEXT)[0].n_rows == 2 * N
    assert ig.bootstrap(TEXTS, lam=0.3, n_replicates=2, **OF_TEXT).graph.n_rows == 2 * N
    assert ig.compare(TEXTS, ROWS % 2, lam=0.3, **OF_TEXT).pooled.n_rows == 2 * N
    graph = ig.fit(TEXTS, lam=0.3, **OF_TEXT)
    assert {"row", "piece", "text"} <= set(graph.rows_behind("red", "wine", TEXTS))


@pytest.mark.parametrize("types", [TYPES, dict(zip(NAMES, TYPES, strict=True)), "none"], ids=type)
def test_options_for_counts(types):
    assert ig.fit(COUNTS, lam=0.3, feature_types=types, passages="once").converged


@pytest.mark.parametrize("solve_on", ["scheduler", "client", "worker"])
@pytest.mark.parametrize("target", [{}, {"n_edges": 5}], ids=["default", "penalised"])
def test_every_place_of_the_solve_goes_with_the_wide_route(solve_on, target):
    assert ig.fit(COUNTS, route="wide", solve_on=solve_on, **target).n_edges >= 5


def test_a_graph():
    graph = ig.fit(COUNTS)
    assert list(graph.edges)[5] == "shared_rows" and len(graph.shared_rows) == graph.n_edges
    assert list(graph.nodes["rows"]) == list(graph.node_rows) == list((COUNTS > 0).sum())
    assert graph.nodewise is None or graph.nodewise.shape == (M, M)
    assert graph.to_networkx().number_of_edges() == graph.n_edges


def test_retest():
    graph = ig.fit(TABLE[:200], "gaussian")
    again = graph.retest(data=TABLE[200:], loss="gaussian", client=None, weights=np.ones(200))
    assert list(again) == [
        *("source", "target", "partial_correlation", "standard_error", "p_value"),
        *("fitted", "holds"),
    ]
    assert again["holds"].sum() >= M - 1
    assert len(graph.retest(TABLE[200:], None, None)) == graph.n_edges


def test_a_study():
    study = ig.bootstrap(COUNTS, n_replicates=3)
    assert len(study.shared_rows) == len(study.edges)
    assert (study.stable_edges()["shared_rows"] > 0).all()


def test_a_comparison():
    result = ig.compare(TABLE, np.where(ROWS % 2, "late", "early"), "gaussian", paired=ROWS // 2)
    assert list(result.frequencies) == [
        *("variable", "frequency_early", "frequency_late", "p_value", "q_value")
    ]
    assert result.not_comparable == [] and list(result.strengths) == ["early", "late"]
    assert 0 <= result.strength_p_value <= 1 and result.settings["paired"]
    assert len(result.shared_rows) == len(result.edges)
    assert "shared_rows" in result.changed_edges(fdr=1)


TEXT_FLAGS = "--text body --clean --passages all --split paragraphs --feature-types none"
COMMANDS = [
    f"info posts.csv {TEXT_FLAGS}",
    f"ingest posts.csv store.zarr {TEXT_FLAGS}",
    f"fit posts.csv -o out {TEXT_FLAGS}",
    "fit posts.csv -o out --text body --no-clean --passages once --split 4 --stop-words de",
    "fit counts.csv -o out --feature-types types.txt",
    f"path posts.csv -o out --n-lams 3 {TEXT_FLAGS}",
    f"bootstrap posts.csv -o out --replicates 2 {TEXT_FLAGS}",
    f"scan posts.csv -o out {TEXT_FLAGS}",
    f"compare posts.csv -o out --by half {TEXT_FLAGS}",
    "compare halved.csv -o out --by half --paired person",
]


def run(command):
    done = CliRunner().invoke(iggl, command.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("counts.csv", index=False)
    COUNTS.assign(half=ROWS % 2, person=ROWS // 2).to_csv("halved.csv", index=False)
    pd.DataFrame({"body": TEXTS, "half": ROWS % 2}).to_csv("posts.csv", index=False)
    (tmp_path / "types.txt").write_text("\n".join(TYPES))


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[:50])
def test_a_command(command, files):
    output = run(command)
    if command.startswith(("info", "ingest")):
        assert " rows × " in output
    else:
        assert ig.load("out").summary() in output


def test_the_commands_that_read_the_rows_again(files):
    run(f"fit posts.csv -o out {TEXT_FLAGS}")
    assert "hold" in run(f"retest out posts.csv {TEXT_FLAGS}")
    assert run("retest out posts.csv --csv --storage-options {}").startswith("source,target,")
    assert "piece" in run(f"rows-behind out red wine posts.csv --csv {TEXT_FLAGS}")


def test_the_flags_of_retest_and_the_command_compile():
    """Compiling everything takes minutes, so here that command only has to parse."""
    flags = {flag for each in iggl.commands["retest"].params for flag in each.opts}
    negations = {flag for each in iggl.commands["retest"].params for flag in each.secondary_opts}
    switches = ["clean", "drop-duplicates", "header", "index-column", "transpose", "wide"]
    switches += ["zero-based"]
    others = "categorical covariates csv decimal delimiter encoding feature-types format groups "
    others += "key missing ngrams offset offset-degree passages skip-lines split storage-options "
    others += "text tokenizer triplets vocabulary weights"
    assert {f"--{name}" for name in [*switches, *others.split()]} <= flags
    assert {f"--no-{name}" for name in switches} <= negations
    assert "kernels" in run("compile --help")
