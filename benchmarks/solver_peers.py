"""Run one Python peer for benchmarks/solver.py: `python solver_peers.py PEER FOLDER`.

FOLDER holds the files S and lams, as raw float64. Each solve is printed as "start" and then
"stop SECONDS", and the last line is "done" or "absent". The file W0, W1, ... of each λ holds the
flat positions of the non-zeros, then their values. Peers run at their default tolerances, with the
diagonal penalised.
"""

import contextlib
import io
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np


def scikit_learn(S: np.ndarray, lam: float, previous: Any) -> tuple[np.ndarray, Any]:
    from sklearn.covariance import graphical_lasso

    # A penalty on the diagonal of W is the same as an addition to the diagonal of S.
    return graphical_lasso(S + lam * np.eye(len(S)), lam)[1], None


def gglasso(S: np.ndarray, lam: float, previous: Any) -> tuple[np.ndarray, Any]:
    from gglasso.solver.single_admm_solver import block_SGL

    start = np.eye(len(S)) if previous is None else previous
    with contextlib.redirect_stdout(io.StringIO()):
        result = block_SGL(S, lam, start, off_diagonal_l1=False)
    return result["Theta"], result["Omega"]


def main(peer: str, folder: Path) -> None:
    solve = {"scikit-learn": scikit_learn, "GGLasso": gglasso}[peer]
    warnings.simplefilter("ignore")
    try:
        solve(np.eye(3) + 0.5, 0.1, None)  # imports and compiles
    except ImportError:
        print("absent")
        return
    S = np.fromfile(folder / "S")
    S = S.reshape(round(len(S) ** 0.5), -1)
    state = None
    for point, lam in enumerate(np.fromfile(folder / "lams")):
        print("start", flush=True)
        start = time.perf_counter()
        W, state = solve(S, float(lam), state)
        print("stop", time.perf_counter() - start, flush=True)
        stored = np.flatnonzero(W)
        np.concatenate([stored, W.ravel()[stored]]).tofile(folder / f"W{point}")
    print("done")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
