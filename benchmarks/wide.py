"""Whole vocabularies, and the solver on sparse matrices. Each case runs once."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import cg

import iggl_dask as ig
from benchmarks import wide_data as made
from benchmarks.default_graph_data import REAL
from benchmarks.measuring import peak_memory, prepared, row, seconds
from iggl_dask.fitting.w_step import penalty_at
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.selection.target import graph_of

FILES = {"kos": REAL["kos"], "ap": "ap/ap.dat", **REAL}


def real(name: str) -> str:
    return str(Path(os.environ["IGGL_DATA"]) / FILES[name])


def needs_real_data(case: Callable[[bool], list[dict]]) -> Callable[[bool], list[dict]]:
    skipped = [row(f"{case.__name__}: skipped, as IGGL_DATA is not set", 0.0)]
    return lambda quick: case(quick) if "IGGL_DATA" in os.environ else skipped


def command_row(name: str, *given: str) -> dict:
    """`iggl fit FILE -o out`, from the start of Python to the written report."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "iggl_dask", "fit", *given, "-o", f"{folder}/out"]
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        usage, elapsed = os.wait4(child.pid, 0)[2], time.perf_counter() - start
        graph = ig.load(f"{folder}/out")
    note = f"{len(graph.names):,} variables, {graph.n_edges:,} edges, converged {graph.converged}"
    return row(f"iggl fit, {name}", elapsed, note=f"{note}, peak {usage.ru_maxrss / 1e6:.1f} GB")


@needs_real_data
def vocabularies(quick: bool) -> list[dict]:
    names = ["kos", *list(FILES)[: 1 if quick else None]]  # the first compiles the kernels
    return [command_row(name, real(name)) for name in names][1:]


@needs_real_data
def routes(quick: bool) -> list[dict]:
    """The share is of the edges that either route has."""
    rows, top = [], 500 if quick else 5000
    for name in ("20news_rec", "TDT2"):
        for target in ({"lam": 0.15}, {"n_edges": 2 * top}):
            graphs, times = [], []
            for route in ("wide", "dense"):
                start = time.perf_counter()
                graphs.append(ig.fit(real(name), top=top, route=route, **target))
                times.append(time.perf_counter() - start)
            wide, dense = (
                set(map(tuple, g.edges[["source", "target"]].to_numpy())) for g in graphs
            )
            note = (
                f"{len(wide & dense) / len(wide | dense):.2%} of {len(wide | dense):,} edges shared"
            )
            case = f"{top:,} words of {name}, {target}"
            rows.append(row(case, times[0], "dense route", times[1], note))
    return rows


def violations(W: sparse.csr_array, j: int, S: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """By how much column j of W⁻¹, from conjugate gradients, misses its optimality conditions."""
    jacobi, unit = sparse.diags_array(1 / W.diagonal()), 1.0 * (np.arange(len(S)) == j)
    sigma, failed = cg(W, unit, rtol=1e-10, M=jacobi)
    assert not failed
    signs = np.sign(W[[j]].toarray()[0])
    wanted = np.where(
        signs, S + np.where(signs, bound, 0) * signs, np.clip(sigma, S - bound, S + bound)
    )
    return np.abs(sigma - wanted)


@needs_real_data
def optimality(quick: bool) -> list[dict]:
    """Whole columns of S come from products with the rows, and so owe nothing to the tiles."""
    lam, n_columns, options = 0.15, 100, {"top": 500, "route": "wide"} if quick else {}
    with prepared(real("TDT2"), "auto", lam=lam, **options) as run:
        start = time.perf_counter()
        graph, point = graph_of(run, scan := scan_of(run))
        elapsed, moments = time.perf_counter() - start, scan.moments
        spread, everyone = np.sqrt(moments.latent.variance), np.arange(len(graph.names))
        linked = np.flatnonzero(np.diff(point.precision.indptr) > 1)
        sample = np.random.default_rng(0).choice(linked, n_columns, replace=False)
        columns = moments.covariance.whole.read_product(1.0 * (everyone[:, None] == sample))
    penalty, listed, others = penalty_at(scan.problem.solve_spec, moments.frozen, lam), [], []
    W = sparse.csr_array(point.precision * spread * spread[:, None])
    for j, column in zip(sample, columns.T / spread / spread[sample, None], strict=True):
        bound = lam * penalty.scale / spread * penalty.scale[j] / spread[j]
        near = np.flatnonzero(2 * np.abs(column) > bound)
        bound[near] = penalty.raised(bound[near], np.full(len(near), j), near, column[near], spread)
        column[j], bound[j] = 1.0, 0.0
        missed = violations(W, j, column, bound)
        is_listed = (moments.covariance.places(np.full(len(everyone), j), everyone) >= 0) | (
            everyone == j
        )
        listed.append(missed[is_listed].max())
        others.append(missed[~is_listed])
    rest = np.concatenate(others)
    note = (
        f"{graph.n_edges:,} edges; on {n_columns} columns the conditions hold to {max(listed):.0e} "
        f"on the candidates, and fail on {np.sum(rest > 1e-4)} of {len(rest):,} other pairs, by at "
        f"most {rest.max(initial=0):.1g}"
    )
    return [row(f"TDT2, {len(everyone):,} words, λ = {lam}", elapsed, note=note)]


def _solve_alone(make: Callable[[int], Any], m: int) -> tuple[float, int, str]:
    ig.graphical_lasso(made.random_graph(3000, 3), 0.1)
    S, before, solutions = make(m), psutil.Process().memory_info().rss, []
    with peak_memory() as peaks:
        elapsed = seconds(lambda: solutions.append(ig.graphical_lasso(S, 0.1)))
    worst = 0.0
    for j in np.random.default_rng(1).integers(m, size=20):
        column = S[[j]].toarray()[0]
        bound = np.where(column != 0, 0.1, np.inf) * (np.arange(m) != j)
        worst = max(worst, violations(solutions[0].precision, j, column, bound).max())
    state = f"converged {solutions[0].converged}, 20 columns optimal to {worst:.0e}"
    return elapsed, peaks[os.getpid()] - before, state


def sparse_solver(quick: bool) -> list[dict]:
    """Each solve has a new process. Its memory is the peak above that before it."""
    rows, context = [], multiprocessing.get_context("spawn")
    for name, make, m in [
        ("chain", made.chain, 1_000_000),
        ("random graph of degree 3", partial(made.random_graph, degree=3), 100_000),
        ("random graph of degree 6", partial(made.random_graph, degree=6), 100_000),
    ]:
        m, measured = m // 50 if quick else m, []
        for size in (m // 10, m):
            with ProcessPoolExecutor(1, context) as pool:
                measured.append(pool.submit(_solve_alone, make, size).result())
        (small, low, _), (large, high, state) = measured
        note = f"{high / 1e6:,.0f} MB against {low / 1e6:,.0f}: {high / max(low, 1):.1f}×; {state}"
        rows.append(row(f"Solver, {name}, m = {m:,}", large, "a tenth of it", small, note))
    return rows
