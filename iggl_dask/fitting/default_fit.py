"""The default graph in the outer loop: a search after each pass, until the filled cells settle.

Most losses fill in no cell, so that the first pass is the only one.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from iggl_dask._sizes import Weighed
from iggl_dask.covariance.matrix import keys_of
from iggl_dask.covariance.moments import Frozen, Moments
from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.fitting import w_step
from iggl_dask.fitting.algorithm import Step
from iggl_dask.fitting.criteria import scored, with_lam
from iggl_dask.fitting.exact_rows import ExactRows
from iggl_dask.fitting.point import Listed, Point
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.state import NUMERICAL_FAILURES, Fit
from iggl_dask.passes.spec import Iterate, Request
from iggl_dask.results.edges import edge_list, strongest_between
from iggl_dask.search.evidence import MOST_NOISE_SHARE, Evidence
from iggl_dask.search.pool import Pool
from iggl_dask.search.precision import Fitted, OnEdges
from iggl_dask.search.rounds import Question, Search, search
from iggl_dask.search.thresholds import Goal, Thresholds, bands_of

# Filled cells need a few passes to show an edge in full. Then edges only go, so the loop ends.
_PASSES_THAT_GROW = 4


@dataclass
class DefaultFit(Fit):
    _: KW_ONLY
    given: Thresholds | None = None  # if the edges are not to set their own, as in a replicate
    thresholds: Thresholds | None = None  # of the last pass

    @property
    def is_finished(self) -> bool:
        return bool(self.points)

    @property
    def lam(self) -> float:
        return math.nan


@dataclass(frozen=True)
class SearchedPass(Weighed):
    """A pass that awaits its search. The search gets its `question`, and is then `concluded`."""

    fit: DefaultFit
    spec: SolveSpec
    moments: Moments  # `as_searched`
    made_at: Iterate | None

    @classmethod
    def of(cls, fit: DefaultFit, spec: SolveSpec, moments: Moments) -> "SearchedPass":
        """From the moments of the pass that the fit asked for."""
        searched = as_searched(spec, w_step.completed(spec, moments, fit.at))
        return cls(fit.after_pass(moments.frozen), spec, searched, fit.at)

    @cached_property
    def question(self) -> Question:
        fit, choice = self.fit, self.spec.choice
        evidence = evidence_from(self.spec, self.moments, fit.n_passes)
        if fit.n_passes <= _PASSES_THAT_GROW:
            return Question(evidence, fit.given or Goal(choice.fdr, choice.min_size))
        assert fit.thresholds is not None
        return Question(evidence, fit.thresholds, within=fit.warm)

    def detached(self, first: PairTable) -> "SearchedPass":
        """The same for another process, with S at the question's `first_pairs`."""
        S = self.moments.covariance.with_table(first).detached()
        return replace(self, moments=replace(self.moments, covariance=S))

    def concluded(self, ended: Search) -> DefaultFit:
        """The fit with its point, or else with the place of its next pass."""
        on_edges = OnEdges(ended.question.evidence, ended.known, ended.tests)
        fit, step = _judged(self.fit, self.spec, self.moments, self.made_at, on_edges)
        fit.thresholds = ended.standing.thresholds
        if not step.is_last:
            return replace(fit, at=step.at)

        # Only the last pass pays for the exact fit.
        fitted = on_edges.refitted(self.spec.method.tol / 10)
        point = w_step.point_from(self.spec, fit, self.moments, fitted.solution, step.trouble)
        point = replace(point, nodewise=fitted.nodewise)
        if fit.draw is not None:
            return _as_replicate(fit, point.trouble, Listed.of(point.sized, self.spec.owners))
        last_objective = fit.history[-1] + fitted.solution.objective - on_edges.rough.objective
        point = replace(
            point,
            history=(*fit.history[:-1], last_objective),
            cycled=step.is_cycling and point.converged,
        )
        fit.finish(self._described(point, ended, fitted))
        return fit

    def _described(self, point: Point, ended: Search, fitted: Fitted) -> Point:
        """With what a result tells of the search."""
        evidence = ended.question.evidence
        tallies = {
            "tried": ended.standing.tried.nnz // 2,
            "unread": ended.known.n_unread,
            "crowded": ended.tests.n_crowded,
            "least": evidence.observed.level / math.sqrt(evidence.chance.n),
        }
        point = replace(
            point,
            thresholds=ended.standing.thresholds,
            tests=_errors_and_p_values(ended, point.sized, self.spec.owners),
            ridge=fitted.ridge,
            tallies=tallies,
        )
        if not self.fit.scored:
            return point
        assert self.fit.frozen is not None
        point = with_lam(self.spec, replace(self.moments, frozen=self.fit.frozen), point)
        on_edges = ended.known.table_at(evidence, np.sort(keys_of(*edge_list(point.sized)[:2])))
        observed = replace(self.moments, covariance=self.moments.covariance.with_table(on_edges))
        return scored(self.spec, observed, point, keep_refit=False)


def search_step(fit: DefaultFit, spec: SolveSpec, moments: Moments) -> DefaultFit:
    """All that follows a pass, on one thread. A task takes a replicate on like this."""
    try:
        if spec.pool:
            return _pooled_step(fit, spec, spec.pool, moments)
        searched_pass = SearchedPass.of(fit, spec, moments)
        return searched_pass.concluded(search(searched_pass.question))
    except NUMERICAL_FAILURES as error:
        return fit.failed(error)


def _pooled_step(fit: DefaultFit, spec: SolveSpec, pool: Pool, moments: Moments) -> DefaultFit:
    """A replicate that chooses from a pool, with the sizes that its regressions give."""
    made_at = fit.at
    fit = fit.after_pass(moments.frozen)
    moments = without_noise(spec, w_step.completed(spec, moments, made_at))
    evidence = evidence_from(spec, moments, fit.n_passes)
    within = None if fit.n_passes <= _PASSES_THAT_GROW else fit.warm
    on_edges = OnEdges(evidence, *pool.chosen(evidence, within))
    fit, step = _judged(fit, spec, moments, made_at, on_edges)
    if not step.is_last:
        return replace(fit, at=step.at)
    trouble = step.trouble or w_step.unsettled(moments)
    return _as_replicate(fit, trouble, Listed.of(on_edges.nodewise, spec.owners))


def _judged(
    fit: DefaultFit, spec: SolveSpec, moments: Moments, made_at: Iterate | None, on_edges: OnEdges
) -> tuple[DefaultFit, Step]:
    """A copy of the fit that has these edges, and whether its filled cells need another pass."""
    fit = fit.copy()
    trouble = w_step.runaway(fit, moments)
    if moments.is_of_batches:
        return fit, Step(None, settled=True, trouble=trouble)
    precision = on_edges.rough.precision
    if fit.warm is not None and ((fit.warm != 0) != (precision != 0)).nnz:
        fit.changes = []  # F has become another function
    fit.warm = precision
    algorithm = ExactRows(spec, fit, moments, Request(at=made_at))
    return fit, algorithm.judge(on_edges.rough, trouble)


def _as_replicate(fit: DefaultFit, trouble: str, edges: Listed) -> DefaultFit:
    """Finished, and with no more than a study needs, as there may be thousands."""
    point = Point(math.nan, converged=not trouble, trouble=trouble, listed=edges)
    return DefaultFit(fit.name, draw=fit.draw, points=[point])


def as_searched(spec: SolveSpec, moments: Moments) -> Moments:
    """The moments on their candidates, and without all the counting noise that was asked for."""
    assert spec.screen is not None
    return without_noise(spec, replace(moments, covariance=spec.screen.applied(moments.covariance)))


def without_noise(spec: SolveSpec, moments: Moments) -> Moments:
    frozen = replace(moments.frozen, noise_shares=searched_noise(spec, moments.frozen))
    return replace(moments, frozen=frozen)


def searched_noise(spec: SolveSpec, frozen: Frozen) -> np.ndarray:
    """The shares of the variances that a search takes out.

    A penalised solve needs all of S to stay definite, and `frozen` has the shares that allow that.
    A search inverts only the block of one variable's neighbours, and guards that itself.
    """
    return np.minimum(spec.noise_shares, MOST_NOISE_SHARE) * ~frozen.isolated


def evidence_from(spec: SolveSpec, moments: Moments, n_passes: float) -> Evidence:
    assert spec.chance is not None
    chance = replace(
        spec.chance,
        informed=1 - w_step.filled_shares(spec, moments),
        together=moments.together,
        n_fillings=n_passes,
        grouped=spec.grouped,
    )
    hidden = np.vstack([moments.frozen.total_loading, moments.loadings])
    return Evidence(
        observed=moments.covariance,
        noise_shares=moments.noise / moments.covariance.variance,
        chance=chance,
        bands=bands_of(spec.n_nonzero, chance.n) * ~moments.frozen.isolated,
        hidden=hidden[hidden.any(axis=1)],
        free=spec.penalty.free,
        forbidden=spec.penalty.forbidden,
        isolated=moments.frozen.isolated,
    )


def _errors_and_p_values(ended: Search, sized: sparse.csr_array, owners: np.ndarray) -> np.ndarray:
    """For the edges between variables. One between categories is the best of several tries."""
    j, k, sizes = edge_list(sized)
    shown = strongest_between(owners[j], owners[k], sizes)
    n_coordinates = np.bincount(owners)[owners]
    n_tries = (n_coordinates[j] * n_coordinates[k])[shown]
    p_values = np.minimum(2 * special.ndtr(-ended.tests.levels[shown]) * n_tries, 1)
    return np.array([ended.tests.standard_errors[shown], p_values])
