"""Time the graphical lasso beside its peers: `python -m benchmarks.solver [--quick]`.

Everything runs on one thread with the diagonal penalised, the only rule that huge offers. Peers use
their default tolerances, and our objective must be as low as theirs at every λ. A peer that reaches
its time cap is stopped, and its ratio is a lower bound. IGGL_DATA names the folder of real data.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from scipy.sparse import csc_array, csr_array
from threadpoolctl import threadpool_limits

from iggl_dask.glasso import DEFAULT_TOL, Penalty, blocks, graphical_lasso, lam_max, symmetric

PEERS = ("huge", "glasso", "GGLasso", "scikit-learn")
R_PEERS = ("huge", "glasso")
PATH_POINTS = 30
# Caps shrink so that the run ends by about then, but each peer gets at least the shortest cap.
TOTAL_SECONDS = 600
SHORTEST_CAP = 4.0
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)


class Case(NamedTuple):
    name: str
    S: np.ndarray
    lams: np.ndarray
    patience: float  # a peer's cap, as a multiple of our time


class Run(NamedTuple):
    seconds: float
    objectives: np.ndarray
    note: str


def stock_returns(data: Path) -> np.ndarray:
    prices = np.loadtxt(data / "sp500" / "prices.csv.gz", delimiter=",", skiprows=1)
    return np.corrcoef(np.diff(np.log(prices), axis=0).T)


def words(data: Path, m: int) -> np.ndarray:
    counts = csc_array(scipy.io.mmread(data / "20news_rec" / "counts.mtx.gz"))
    commonest = np.argsort(-np.diff(counts.indptr), kind="stable")[:m]
    return np.corrcoef(np.log1p(counts[:, commonest].toarray()).T)


def connected_simulation(m: int, n: int = 2000) -> np.ndarray:
    """Each variable depends on two random earlier ones, so the graph is connected."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(m, n))
    for j in range(2, m):
        weights = rng.choice([-1, 1], 2) * rng.uniform(0.3, 0.5, 2)
        data[j] += weights @ data[rng.choice(j, 2, replace=False)]
        data[j] /= data[j].std()
    return np.asarray(np.corrcoef(data))


def cases(quick: bool, data: Path | None) -> Iterator[Case]:
    """One λ, and a geometric path from the empty graph down to that λ."""

    def both(name: str, S: np.ndarray, lam: float, patience: tuple[float, float]) -> Iterator[Case]:
        S = (S + S.T) / 2
        yield Case(f"{name}, λ={lam}", S, np.array([lam]), patience[0])
        lams = np.geomspace(lam_max(S, Penalty(0.0)), lam, PATH_POINTS)
        yield Case(f"{name}, {PATH_POINTS}-point path to λ={lam}", S, lams, patience[1])

    if data is not None and not quick:
        yield from both("S&P 500", stock_returns(data), 0.3, (300, 30))
        yield from both("2,000 words", words(data, 2000), 0.2, (20, 6))
    m = 200 if quick else 5000
    yield from both(f"simulated m={m:,}", connected_simulation(m), 0.15, (6, 3.5))


def objective(S: np.ndarray, W: csr_array, lam: float) -> float:
    """The same for every solver. Infinite unless W, made symmetric, is positive definite."""
    matrix = blocks.from_csr(csr_array(W + W.T) / 2)
    size = matrix.diagonal.sum() + 2 * np.abs(matrix.values).sum()
    return float(matrix.inner(S) - symmetric.log_det(matrix, np.empty_like(S)) + lam * size)


def run_ours(case: Case, tol: float) -> Run:
    """The median of up to five runs of the public function, input checks included."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 2:
        start, solution, solutions = time.perf_counter(), None, []
        for lam in case.lams:
            solution = graphical_lasso(
                case.S, lam, penalize_diagonal=True, tol=tol, warm_start=solution
            )
            solutions.append(solution)
        times.append(time.perf_counter() - start)
    objectives = [
        objective(case.S, each.precision, lam)
        for each, lam in zip(solutions, case.lams, strict=True)
    ]
    edges = (solutions[-1].precision.nnz - len(case.S)) // 2
    return Run(statistics.median(times), np.array(objectives), f"{edges:,} edges, tol={tol:g}")


def run_peer(peer: str, case: Case, folder: Path, cap: float) -> tuple[float | None, Run | str]:
    """The peer's seconds, where known or bounded, and its run or the reason that there is none."""
    script = Path(__file__).with_name("solver_peers.R" if peer in R_PEERS else "solver_peers.py")
    program = shutil.which("Rscript") if peer in R_PEERS else sys.executable
    if program is None:
        return None, "absent"
    spent, last_word, capped = 0.0, "", threading.Event()
    with subprocess.Popen(
        [program, str(script), peer, str(folder)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | ONE_THREAD,
    ) as process:

        def stop() -> None:
            capped.set()
            process.kill()

        # Only solving counts against the cap, not reading and writing.
        timer = threading.Timer(cap, stop)
        try:
            for line in process.stdout or ():
                last_word = line.strip()
                if last_word == "start":
                    timer = threading.Timer(cap - spent, stop)
                    timer.start()
                elif last_word.startswith("stop "):
                    timer.cancel()
                    spent += float(last_word.split()[1])
        finally:
            timer.cancel()
            process.kill()
    if capped.is_set():
        return cap, f"stopped after {cap:.0f} s, so the ratio is a lower bound"
    if last_word != "done":
        return None, "absent" if last_word == "absent" else f"failed: {last_word[:200]}"
    objectives = []
    for point, lam in enumerate(case.lams):
        positions, values = np.fromfile(folder / f"W{point}").reshape(2, -1)
        W = csr_array((values, np.divmod(positions.astype(int), len(case.S))), shape=case.S.shape)
        objectives.append(objective(case.S, W, lam))
    return spent, Run(spent, np.array(objectives), "")


def as_low(ours: Run, theirs: Run) -> bool:
    """Whether each of our objectives is at most theirs, up to rounding."""
    return bool((ours.objectives <= theirs.objectives + 1e-12 * abs(ours.objectives)).all())


def compare(case: Case, deadline: float) -> Iterator[dict[str, Any]]:
    default = run_ours(case, DEFAULT_TOL)
    tight = None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        case.S.tofile(folder / "S")
        case.lams.tofile(folder / "lams")
        for position, peer in enumerate(PEERS):
            spare = deadline - time.monotonic() - 2 * SHORTEST_CAP * (len(PEERS) - position - 1)
            cap = max(SHORTEST_CAP, min(case.patience * default.seconds, spare))
            seconds, theirs = run_peer(peer, case, folder, cap)
            ours = default
            if isinstance(theirs, Run):
                if not as_low(ours, theirs):
                    ours = tight = tight or run_ours(case, DEFAULT_TOL / 100)
                excess = theirs.objectives - ours.objectives
                if as_low(ours, theirs):
                    theirs = f"its objective is above ours by at most {excess.max():.1e}"
                else:
                    theirs = f"NOT COMPARABLE: its objective is below ours by {-excess.min():.1e}"
            yield {
                "case": case.name,
                "ours_seconds": ours.seconds,
                "peer": peer,
                "peer_seconds": seconds,
                "ratio": None if seconds is None else seconds / ours.seconds,
                "note": f"{ours.note}; {theirs}",
            }


def rows(quick: bool) -> Iterator[dict[str, Any]]:
    deadline = time.monotonic() + TOTAL_SECONDS
    data = Path(folder) if (folder := os.environ.get("IGGL_DATA")) else None
    if data is None and not quick:
        print("IGGL_DATA is not set, so the cases on real data are left out.", file=sys.stderr)
    small = connected_simulation(100)
    graphical_lasso(small, 0.1, warm_start=graphical_lasso(small, 0.2))  # compiles
    with threadpool_limits(1):
        for case in cases(quick, data):
            yield from compare(case, deadline)


def run(quick: bool = False) -> list[dict]:
    """One row for each case and peer. A peer that is absent or fails has None for its figures."""
    return list(rows(quick))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run only a small simulated case")
    for row in rows(parser.parse_args().quick):
        ratio = "" if row["ratio"] is None else f"{row['peer_seconds']:.3f} s, {row['ratio']:.1f}×"
        print(
            f"{row['case']:<44}{row['ours_seconds']:8.3f} s  "
            f"{row['peer']:<13}{ratio:<20}{row['note']}",
            flush=True,
        )


if __name__ == "__main__":
    main()
