"""Uses every function, argument, attribute and flag released at 7fa8baf, as a program would.

This file is frozen: a change that needs it edited breaks users' programs. Add a file for the
names of a later release.
"""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import iggl_dask as ig
from iggl_dask.cli.commands import iggl

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")

N, M = 300, 6
NAMES = list("abcdef")
VALUES = np.random.default_rng(0).normal(size=(N, M)).cumsum(axis=1)
COUNTS = pd.DataFrame(np.random.default_rng(1).poisson(np.exp(0.5 * VALUES)), columns=NAMES)
TABLE = pd.DataFrame(VALUES, columns=NAMES)
ROWS = np.arange(N)
CHAIN = set(itertools.pairwise(NAMES))


def pairs(table):
    return set(zip(table["source"], table["target"], strict=True))


def axes():
    return Figure().subplots()


def test_arguments_by_position():
    assert pairs(ig.fit(TABLE, "gaussian", None, 5, "pic", None).edges) >= {("e", "f")}
    assert len(ig.fit_path(TABLE, "gaussian", [0.5, 0.3], "ebic", None)) == 2
    assert ig.bootstrap(TABLE, "gaussian", 0.3, 3, 1, None).n_replicates == 3


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson", "lam": 0.2, "client": None},
        {"n_edges": 3},
        {"columns": ["a", "b", "c", 3], "exclude": ["f"], "stop_words": ["a"]},
        {"min_df": 2, "max_df": 1.0, "top": 4, "view": "presence"},
        {"view": "tfidf"},
        {"covariates": ["a"], "offset": "total", "weights": 1 + ROWS % 2, "groups": ROWS // 3},
        {"offset": np.zeros(N), "covariates": pd.DataFrame({"age": ROWS})},
        {"mean": 0.0, "offset": "none"},
        {"penalty": "adaptive", "penalty_weights": np.ones((M, M))},
        {"penalty": "mcp", "forced": [("a", "f")], "forbidden": [("a", "b")]},
        {"penalty": "scad", "standardize": False, "penalize_diagonal": True},
        {"algorithm": "mm", "anchor": 1.0, "phi": 0.02, "start": "mean", "lam": 0.3},
        {"algorithm": "mm", "phi": "varying", "start": "data", "loss": "gaussian", "lam": 0.3},
        {"tol": 1e-3, "max_iter": 50, "seed": 3},
        {"select": "ebic", "ebic_gamma": 0.25, "n_lams": 5, "max_edges": 12},
        {"select": "cv", "n_folds": 3, "n_lams": 5},
        {"select": "stars", "n_subsamples": 4, "stars_threshold": 0.1, "n_lams": 5},
        {"solve_on": "client", "block_bytes": 4000, "progress": False},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_of_a_fit(options, tmp_path):
    graph = ig.fit(data=COUNTS, checkpoint=tmp_path / "kept", scratch=tmp_path, **options)
    assert graph.converged
    assert set(graph.names) <= set(NAMES)


READINGS = [
    (
        "a title\nid;x;y;site\n"
        + "".join(f"r{k};{k},5;{-9 if k == 3 else k * k};{k % 3}\n" for k in range(9)),
        {"format": "csv", "encoding": "utf-8", "delimiter": ";", "decimal": ",", "header": True}
        | {"skip_lines": 1, "index_column": True, "missing": ["-9"], "categorical": ["site"]}
        | {"wide": True, "transpose": False},
        ["x", "y", "site"],
    ),
    (
        "d,t,c\n0,0,1\n0,1,2\n1,1,4\n",
        {"triplets": ["d", "t", "c"], "zero_based": True, "vocabulary": ["x", "y"]},
        ["x", "y"],
    ),
]


@pytest.mark.parametrize(("text", "options", "names"), READINGS, ids=["wide", "long"])
def test_ingest_and_the_reading_options(text, options, names, tmp_path):
    (tmp_path / "in.txt").write_text(text)
    reports = []
    stored = ig.ingest(
        source=tmp_path / "in.txt",
        destination=tmp_path / "store",
        overwrite=True,
        progress=lambda done, total: reports.append(done),
        scratch=str(tmp_path),
        **options,
    )
    assert list(stored.first_names) == names
    assert (stored.n_columns, stored.location) == (len(names), str(tmp_path / "store"))
    assert stored.n_rows > 1 and stored.stored_bytes > 0 and stored.n_nonzero > 0 and reports
    assert stored.format in str(stored) and stored.is_sparse == ("triplets" in options)
    assert all(note in str(stored) for note in stored.notes)


def test_the_key_of_an_archive(tmp_path):
    np.savez(tmp_path / "two.npz", first=VALUES[:, :3], second=VALUES)
    assert len(ig.fit(tmp_path / "two.npz", lam=0.3, key="second").names) == M


def use_as_a_result(result, kind, folder):
    labels = dict(zip(NAMES, "xxxyyy", strict=True))
    result.save(out=folder / "out", overwrite=True, labels=labels)
    loaded = ig.load(out=folder / "out")
    assert isinstance(result, kind) and isinstance(loaded, kind)
    assert loaded.summary() == result.summary()
    for suffix in ("csv", "parquet", "graphml", "html"):
        result.export(path=folder / f"graph.{suffix}", overwrite=True, labels=labels)
        assert (folder / f"graph.{suffix}").stat().st_size
    assert {"weight", "strength"} <= set(result.to_networkx().edges["e", "f"])
    assert "<svg" in result._repr_html_()
    assert json.dumps([result.settings, result.notes, result.warnings]).count("version") == 1
    ax = axes()
    assert result.plot(ax=ax) is ax


def test_a_graph(tmp_path):
    spoiled = TABLE.copy()
    spoiled.loc[7, "b"] = 99.0
    graph = ig.fit(spoiled)
    use_as_a_result(graph, ig.Graph, tmp_path)
    assert list(graph.edges)[:3] == ["source", "target", "partial_correlation"]
    assert pairs(graph.edges) >= CHAIN and graph.n_edges == len(graph.edges)
    assert graph.names == graph.coordinates == NAMES and list(graph.owners) == list(range(M))
    assert graph.precision.shape == (M, M) and graph.losses == ["tukey"] * M
    assert 0 < graph.lam < 1 and 0 < graph.phi < 1 and 0 <= graph.gap < 1e-3
    assert graph.converged and graph.n_rows == N and len(graph.history) and graph.n_passes
    assert np.isfinite([graph.scores["pic"], graph.scores["ebic"]]).all()
    assert {"lam", "n_edges", "converged", "pic", "ebic", "error"} <= set(graph.selection)
    assert graph.lam in list(graph.selection["lam"])
    assert list(graph.coefficients.index) == ["intercept"]
    assert graph.outlier_share["b"] > 0
    assert list(graph.outliers.loc[0, ["row", "column", "value"]]) == [7, "b", 99.0]
    assert graph.plot(ax=axes(), labels=list("xxxyyy")).get_legend()
    assert graph.plot_outliers(ax=axes()).get_xlabel() == "row"


def test_a_path(tmp_path):
    path = ig.fit_path(data=TABLE, loss="gaussian", lams=[0.1, 0.95], select="pic", client=None)
    use_as_a_result(path, ig.GraphPath, tmp_path)
    assert list(path.lams) == list(path.scores["lam"]) == [graph.lam for graph in path]
    assert path.select == "pic" and path.best is path[path.selected] is path.graphs[1]


def test_a_study(tmp_path):
    study = ig.bootstrap(
        data=TABLE, loss="gaussian", lam=None, n_replicates=4, seed=1, client=None, n_edges=8,
        select="pic", lams=[0.3], resample="subsample", fraction=0.5, cutoff=0.7,
    )  # fmt: skip
    use_as_a_result(study, ig.Stability, tmp_path)
    assert list(study.edges) == [
        *("source", "target", "partial_correlation"),
        *("frequency", "sign_agreement", "lower", "upper"),
    ]
    assert pairs(study.stable_edges(cutoff=0.9)) >= CHAIN
    assert study.false_edge_bound(cutoff=0.9) > 0 and study.frequency[4, 5] == 1
    assert (study.resample, study.cutoff, study.n_replicates) == ("subsample", 0.7, 4)
    assert study.names == study.graph.names and not study.failures
    assert study.counts.shape == (len(study.lams), len(study.pairs))
    assert study.estimates.shape[0] == len(study.kept) == len(study.union_sizes)
    for kind in ("intervals", "frequency", "network"):
        assert study.plot(kind=kind, ax=axes(), labels=None).has_data()
    dropped = ig.bootstrap(TABLE, "gaussian", n_replicates=10, resample="case_drop")
    assert list(dropped.case_dropping) == ["dropped", "edge", "strength"]
    assert set(dropped.cs_coefficient) == {"edge", "strength"}
    assert dropped.plot("case_drop", ax=axes()).has_data()


def test_the_solver():
    S = np.corrcoef(VALUES.T)
    first = ig.graphical_lasso(S=S, lam=0.2, penalize_diagonal=True, tol=1e-6, max_iter=100)
    solution = ig.graphical_lasso(S, np.full((M, M), 0.1), warm_start=first)
    assert solution.converged and solution.gap < 1e-6 and solution.n_iter > 0
    assert solution.log_det == pytest.approx(np.linalg.slogdet(solution.precision.toarray())[1])
    assert solution.objective < first.objective


@pytest.mark.parametrize(
    ("loss", "name", "data"),
    [
        (ig.losses.Gaussian(anchor=0), "gaussian", TABLE),
        (ig.losses.Tukey(c=4, scale=2), "tukey", TABLE),
        (ig.losses.Hampel(a=2, b=3, c=7, scale=2), "hampel", TABLE),
        (ig.losses.Huber(c=1.5, anchor=1, scale=2), "huber", TABLE),
        (ig.losses.Poisson(anchor=0.5, reparameterised=False), "poisson", COUNTS),
        (ig.losses.NegativeBinomial(size=2), "negative_binomial", COUNTS),
        (ig.losses.Binomial(trials=3), "binomial", COUNTS.clip(upper=3)),
        (ig.losses.Multinomial(anchor=0.3), "multinomial", COUNTS.clip(upper=2)),
        (ig.losses.Bernoulli(), "bernoulli", TABLE > 0),
        (ig.losses.Hinge(c=0.5), "hinge", TABLE > 0),
        (ig.losses.Savage(), "savage", TABLE > 0),
        (ig.losses.Lorenz(), "lorenz", TABLE > 0),
        (
            ig.CustomLoss(
                value=lambda theta, y: (theta - y) ** 2 / 2,
                gradient=lambda theta, y: theta - y,
                curvature_bound=1,
                anchor=0.1,
                name="mine",
            ).with_anchor(0.2),
            "mine",
            TABLE,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_loss(loss, name, data):
    assert isinstance(loss, ig.losses.Loss) and loss.name == name and loss.anchor >= 0
    slope = (loss.value(theta=0.2001, y=1) - loss.value(0.1999, 1)) / 0.0002
    assert loss.gradient(theta=0.2, y=1) == pytest.approx(slope, abs=1e-6)
    assert loss.curvature_bound is None or loss.curvature_bound > 0
    assert ig.fit(data, {"a": loss, ...: loss}, lam=0.3).losses == [name] * M


def test_simulators_and_metrics(tmp_path):
    simulate, common = ig.simulate, {"n": 50, "m": 8, "seed": 1}
    for made in (
        simulate.gaussian(**common),
        simulate.contaminated_gaussian(outliers=0.1, **common),
        simulate.ising(outliers=0.1, n_edges=4, **common),
        simulate.counts(level=0.0, spread=1.0, **common),
        simulate.corpus(nonzeros=3, rows_per_latent=2, **common),
    ):
        assert isinstance(made, simulate.Simulation)
        assert made.data.shape == (50, 8) and made.precision.shape == (8, 8)
    store, truth = simulate.gaussian(2000, 8, store=tmp_path / "store")
    graph = ig.fit(store)
    assert ig.metrics.identification_rate(estimate=graph, truth=truth) == 1
    assert ig.metrics.edge_f1(estimate=graph, truth=truth) > 0.8
    assert ig.metrics.bregman_divergence(estimate=graph, truth=truth) > 0


def test_the_estimator():
    model = ig.IGGL(loss="gaussian", lam=None, n_edges=5, select="pic", options={"tol": 1e-5})
    assert model.fit(X=TABLE, y=None).transform(X=TABLE).shape == (N, M)
    assert model.graph_.lam == model.lam_ and np.isfinite(model.score(X=TABLE, y=None))
    np.testing.assert_allclose(model.precision_ @ model.covariance_, np.eye(M), atol=1e-9)
    assert list(model.get_feature_names_out(input_features=None)) == list(model.feature_names_in_)
    assert ig.IGGL().fit_transform(VALUES).shape == (N, model.n_features_in_)


def test_errors_and_the_version(tmp_path):
    with pytest.raises(ValueError) as refused:
        ig.fit(TABLE, lam=-1)
    with pytest.raises(OSError) as absent:
        ig.load(tmp_path / "absent")
    assert (refused.type, absent.type) == (ig.InputError, ig.StorageError)
    assert issubclass(refused.type, ig.IgglError) and issubclass(absent.type, ig.IgglError)
    with pytest.raises(TypeError):
        ig.fit(TABLE, no_such_option=1)
    assert issubclass(ig.IgglWarning, UserWarning) and ig.__version__[0].isdigit()


READING_FLAGS = (
    "--vocabulary words.txt --no-transpose --format csv --encoding utf-8 --delimiter comma "
    "--decimal . --header --skip-lines 0 --no-index-column --missing -9 --wide"
)
COMMANDS = [
    f"info counts.csv {READING_FLAGS} --categorical f",
    "info long.csv --triplets d,t,c --zero-based",
    "info two.npz --key second",
    f"ingest counts.csv store.zarr {READING_FLAGS}",
    "ingest counts.csv -o store.zarr --overwrite",
    f"fit counts.csv --out out --loss poisson --loss a=tukey --lam 0.2 {READING_FLAGS}",
    "fit counts.csv -o out --edges 3 --labels labels.txt --overwrite --restart --progress",
    "fit counts.csv -o out --columns a,b,c,d,e --exclude f --stop-words stop.txt --min-df 2 "
    "--max-df 1.0 --top 3 --view presence",
    "fit counts.csv -o out --covariates a --offset none --weights b --groups c --lam 0.2",
    "fit counts.csv -o out --penalty mcp --forced a f --forbidden a b --no-standardize "
    "--penalize-diagonal --tol 1e-3 --max-iter 50 --seed 1 --no-progress",
    "fit counts.csv -o out --algorithm mm --anchor 1 --phi varying --start mean --lam 0.3 "
    "--solve-on client --checkpoint kept --scratch . --block-bytes 9000",
    "path counts.csv -o out --lams 0.5,0.2 --select ebic --ebic-gamma 0.2 --max-edges 20",
    "path counts.csv -o out --select cv --n-folds 3 --n-lams 4 --checkpoint none",
    "fit counts.csv -o out --select stars --n-subsamples 3 --stars-threshold 0.1 --n-lams 4",
    "bootstrap counts.csv -o out --lam 0.2 --lams 0.3 --replicates 3 --resample subsample "
    "--fraction 0.6 --cutoff 0.7",
    "bootstrap counts.csv -o out --edges 4 --replicates 2",
    "bootstrap counts.csv -o out --select pic --replicates 2",
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[:40])
def test_a_command(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("counts.csv", index=False)
    np.savez("two.npz", first=VALUES, second=VALUES)
    files = {"words.txt": "\n".join(NAMES), "stop.txt": "a", "long.csv": READINGS[1][0]}
    for name, text in (files | {"labels.txt": "a,x\nb,y\n"}).items():
        (tmp_path / name).write_text(text)
    done = CliRunner().invoke(iggl, command.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    if command.startswith(("info", "ingest")):
        assert " rows × " in done.output
    else:
        assert ig.load("out").summary() in done.output


@pytest.mark.parametrize("command", ["fit", "path", "bootstrap"])
def test_the_cluster_flags(command, tmp_path):
    """tests/cluster runs them. Here they must parse, and then be refused as a combination."""
    (tmp_path / "pem").touch()
    flags = "--workers 1 --memory-limit 1GB --scheduler tcp://127.0.0.1:1 --scheduler-file none"
    tls = [word for n in ("ca-file", "cert", "key") for word in (f"--tls-{n}", f"{tmp_path}/pem")]
    done = CliRunner().invoke(iggl, [command, "in", "-o", f"{tmp_path}/out", *flags.split(), *tls])
    assert done.exit_code == 2 and "Give only one of" in done.output


def test_help_and_version():
    assert ig.__version__ in CliRunner().invoke(iggl, ["--version"]).output
    assert "bootstrap" in CliRunner().invoke(iggl, ["-h"]).output
