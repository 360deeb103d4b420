"""The W step that both algorithms share, and the measures that tell when to stop."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from iggl_dask.covariance.chance import Chance, level_of_one_in
from iggl_dask.covariance.moments import Frozen, Moments, restored_share, with_filled_variance
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.fitting.state import Fit
from iggl_dask.glasso import Penalty, Solution, solve, solve_for_edges
from iggl_dask.passes.spec import Iterate
from iggl_dask.passes.sums import most_extreme
from iggl_dask.results.edges import edge_list

_MOST_FILLED = 1 - 1e-6  # so that a column with no kept cell divides nothing by zero
_DEGENERATE_FACTOR = 1e3  # in a latent standard deviation, since the first pass
_ANCHOR_ADVICE = "Keep the default anchor, phi and start, or exclude mostly missing columns"


def penalty_at(spec: SolveSpec, frozen: Frozen, lam: float) -> Penalty:
    # Without its noise a column is smaller but no better known, so its scale goes half the way.
    # Their average stays, and with it the meaning of λ.
    scale = frozen.spread.copy()
    signal = np.broadcast_to(1 - frozen.noise_shares, len(spec.owners))
    is_noisy = signal < 1
    if is_noisy.any():
        average = np.exp(np.log(signal[is_noisy]).mean())
        scale[is_noisy] *= (signal[is_noisy] / average) ** 0.25
    if not spec.method.standardize:
        scale = 1 / spec.data_scale
    penalty = replace(spec.penalty, lam=lam, scale=scale)
    if spec.chance is None or spec.guarded.sum() < 2:
        return penalty
    # Common columns pay just λ.
    level = level_of_one_in(math.comb(int(spec.guarded.sum()), 2))
    extra = partial(_surcharge, spec.chance, level, frozen.spread * spec.guarded)
    return replace(penalty, surcharge=extra)


def _surcharge(
    chance: Chance,
    level: float,
    spread: np.ndarray,
    j: np.ndarray,
    k: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:
    """What each pair needs to reach `level`, past `level` + 1 normal standard errors."""
    extra = chance.needed(j, k, signs, level) - (level + 1) / math.sqrt(chance.n)
    return np.maximum(extra, 0.0) * spread[j] * spread[k]


def count_edges(spec: SolveSpec, precision: sparse.csr_array) -> int:
    if spec.owners[-1] == len(spec.owners) - 1:
        return int(precision.nnz - len(spec.owners)) // 2
    return len(edge_list(precision, spec.owners)[0])


def solve_step(spec: SolveSpec, sequence: FitSequence, moments: Moments) -> Solution:
    """Solve at the present λ, or move that λ to the wanted number of edges."""
    S = moments.latent
    # The outer loop needs a margin, which a replicate from batch sums can do without.
    tol = spec.method.tol if moments.is_of_batches else spec.method.tol / 10
    penalty = penalty_at(spec, moments.frozen, sequence.lam)
    if sequence.n_edges is None:
        solution = solve(S, penalty, warm=sequence.warm, tol=tol)
    else:
        count = partial(count_edges, spec)
        sequence.lams[0], solution = solve_for_edges(
            S, penalty, sequence.n_edges, count=count, warm=sequence.warm, tol=tol
        )
    if solution.converged:
        sequence.warm = solution.precision
    return solution


def norm_bound(precision: sparse.csr_array) -> float:
    """The largest absolute row sum, which bounds ‖W‖₂."""
    return float(abs(precision).sum(axis=1).max())


def reaches(precision: sparse.csr_array, phi: float, limit: float) -> bool:
    """Whether φ‖W‖₂ ≥ limit."""
    if phi * norm_bound(precision) < limit:
        return False
    from scipy.sparse.linalg import eigsh

    start = np.cos(np.arange(precision.shape[0]))
    return bool(phi * eigsh(precision, 1, which="LA", v0=start, tol=1e-6)[0][0] >= limit)


def drift(spec: SolveSpec, spread: np.ndarray, step: sparse.csr_array) -> float:
    """For a unit of φ, how far a step in W can move a column of R, relative to its size.

    That is √((ΔW·S·ΔW)_kk / S_kk) over the loss's least curvature. The triangle inequality bounds
    it from diag(S) alone. Coordinates without curvature are left to `change`.
    """
    is_curved = spec.min_curvature > 0
    moves = abs(step) @ spread / spread
    return float(np.max(moves[is_curved] / spec.min_curvature[is_curved], initial=0.0))


def change(moments: Moments, precision: sparse.csr_array, at: Iterate | None) -> float:
    """The largest standardised move of an entry of W or B since the pass was made."""
    diagonal = precision.diagonal()
    if at is None:
        at = Iterate.diagonal(1 / diagonal, len(moments.coefficients), 0.0)
    step = (precision - at.precision).tocoo()
    root = np.sqrt(diagonal)
    in_precision = np.abs(step.data) / root[step.row] / root[step.col]
    in_mean = (np.abs(moments.coefficients - at.coefficients) * root)[:, ~moments.frozen.isolated]
    return float(max(in_precision.max(initial=0.0), in_mean.max(initial=0.0)))


def filled_shares(spec: SolveSpec, moments: Moments) -> np.ndarray:
    """The share of each coordinate's cells that are missing or rejected."""
    shares = moments.frozen.missing_share + spec.rejects * moments.down_weighted
    return np.where(moments.frozen.isolated, 0.0, np.minimum(shares, _MOST_FILLED))


def completed(spec: SolveSpec, moments: Moments, at: Iterate | None) -> Moments:
    """The moments of a pass made at `at`, with the variance that filling cells leaves out."""
    shares = filled_shares(spec, moments)
    if not shares.any() or moments.together is not None:
        return moments
    if at is None:
        kept = 1 - shares + restored_share(moments.frozen.missing_share)
        at = Iterate.diagonal(moments.covariance.variance / kept, 0, 0.0)
    return with_filled_variance(moments, shares, at.precision)


def free_shares(spec: SolveSpec, moments: Moments) -> np.ndarray:
    """The share of each coordinate's cells that follow their neighbours however small φ is."""
    has_slack = (spec.min_curvature == 0) & ~moments.frozen.isolated
    shares = np.where(has_slack, 0.5, filled_shares(spec, moments))
    # Filling a cell moves S by about its share, so so few as these cannot be felt.
    return shares if shares.max() > spec.method.tol else np.zeros_like(shares)


def runaway(fit: Fit, moments: Moments) -> str:
    """Why the passes cannot go on, or nothing."""
    growth = moments.spread / moments.frozen.spread
    if fit.n_passes > 2 and not growth.min() > 1 / _DEGENERATE_FACTOR:
        return f"The fit degenerated: a latent variance collapsed. {_ANCHOR_ADVICE}."
    if not growth.max() < _DEGENERATE_FACTOR:
        return f"The fit degenerated: a latent variance ran away. {_ANCHOR_ADVICE}."
    return ""


def unsolved(sequence: FitSequence, moments: Moments, solution: Solution) -> str:
    """Why this is not the solution at the sequence's λ, or nothing."""
    least = moments.covariance.least_lam
    if sequence.lam < least * (1 - 1e-9):
        return (
            f"λ = {sequence.lam:.3g} is under {least:.3g}, the threshold of the candidate "
            'pairs, so edges are missing. Use a larger λ or fewer edges, or route="dense".'
        )
    if not solution.converged:
        return (
            f"The solver stopped with a duality gap of {solution.gap:.1e}: at this λ the problem "
            "is too close to having no solution. Use a larger λ, or fewer forced edges."
        )
    return ""


def unsettled(moments: Moments) -> str:
    if not moments.unsettled:
        return ""
    return (
        "Some rows did not settle for this W. Use a larger λ, exclude mostly missing columns, "
        "or give a custom loss an anchor."
    )


def out_of_passes(spec: SolveSpec, moments: Moments, n_passes: int) -> str:
    message = f"Not converged after {n_passes} passes. Raise max_iter (--max-iter) or tol."
    if (spec.min_curvature == 0).any():
        growth = (moments.spread / moments.frozen.spread) ** 2
        message += (
            f" Latent variances have moved by factors of {growth.min():.2g} to {growth.max():.2g}: "
            f"without an anchor the fit can degenerate. {_ANCHOR_ADVICE}."
        )
    return message


def phi_too_large(phi: float, precision: sparse.csr_array) -> str:
    return (
        f"The fit degenerated: phi = {phi:g} is too large, as φ‖W‖₂ must stay under 1. Give "
        f'phi below {1 / norm_bound(precision):.2g}, or "varying", or leave it out.'
    )


def point_from(
    spec: SolveSpec,
    fit: Fit,
    moments: Moments,
    solution: Solution,
    trouble: str,
    keeps_mean: bool = False,
) -> Point:
    """A fit with a draw keeps little but W, and if it `keeps_mean` its coefficients and factors."""
    trouble = trouble or unsettled(moments)
    point = Point(
        lam=fit.lam,
        precision=solution.precision,
        n_edges=count_edges(spec, solution.precision),
        phi=fit.phi or 0.0,
        gap=solution.gap,
        converged=not trouble,
        trouble=trouble,
        history=tuple(fit.history),
        n_passes=fit.n_passes,
        left_out=moments.left_out,
    )
    if fit.draw is None or keeps_mean:
        point = replace(point, coefficients=moments.coefficients, loadings=moments.loadings)
    if fit.draw is not None:
        return point
    return replace(
        point,
        down_weighted=moments.down_weighted,
        outliers=most_extreme(moments.outliers),
        variance=moments.covariance.variance,
        noise_shares=moments.noise / moments.covariance.variance,
    )
