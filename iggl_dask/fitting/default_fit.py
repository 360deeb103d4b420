"""The default graph in the outer loop: a search after each pass, until the filled cells settle.

Most losses fill in no cell, so that the first pass is the only one.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from iggl_dask.covariance.matrix import keys_of
from iggl_dask.covariance.moments import Frozen, Moments
from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.fitting import w_step
from iggl_dask.fitting.criteria import scored, with_lam
from iggl_dask.fitting.exact_rows import ExactRows
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.state import NUMERICAL_FAILURES, Fit
from iggl_dask.glasso import Solution
from iggl_dask.passes.spec import Iterate, Request
from iggl_dask.results.edges import edge_list, strongest_between
from iggl_dask.search.evidence import MOST_NOISE_SHARE, Evidence
from iggl_dask.search.precision import Fitted, OnEdges, in_units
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
class SearchedPass:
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

    def __sizeof__(self) -> int:
        return self.moments.__sizeof__()  # Dask weighs transfers and memory by this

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
        spec, moments, fit = self.spec, self.moments, self.fit.copy()
        evidence = ended.question.evidence
        if moments.is_of_batches:  # no pass follows, so W need not be definite
            precision = in_units(evidence, ended.tests.precision())
            solution = Solution(precision, math.nan, math.nan, [math.nan], 0, True)
            point = w_step.point_from(spec, fit, moments, solution, w_step.runaway(fit, moments))
            fit.finish(replace(point, tallies={"unread": ended.known.n_unread}))
            return fit

        on_edges = OnEdges(evidence, ended.known, ended.tests)
        rough = on_edges.by_regressions()
        precision = rough.precision
        if fit.warm is not None and ((fit.warm != 0) != (precision != 0)).nnz:
            fit.changes = []  # F has become another function
        fit.warm = precision
        fit.thresholds = ended.standing.thresholds
        algorithm = ExactRows(spec, fit, moments, Request(at=self.made_at))
        step = algorithm.judge(rough, w_step.runaway(fit, moments))
        if not step.is_last:
            return replace(fit, at=step.at)

        # Only the last pass pays for the exact fit.
        fitted = on_edges.refitted(spec.method.tol / 10)
        fit.history[-1] += fitted.solution.objective - rough.objective
        point = w_step.point_from(spec, fit, moments, fitted.solution, step.trouble)
        point = replace(point, nodewise=fitted.nodewise, cycled=step.is_cycling and point.converged)
        if fit.draw is None:
            point = self._described(point, ended, fitted)
        fit.finish(point)
        return fit

    def _described(self, point: Point, ended: Search, fitted: Fitted) -> Point:
        """With what a result tells of the search."""
        evidence = ended.question.evidence
        tallies = {
            "tried": ended.standing.n_trials.nnz // 2,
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
        searched_pass = SearchedPass.of(fit, spec, moments)
        return searched_pass.concluded(search(searched_pass.question))
    except NUMERICAL_FAILURES as error:
        return fit.failed(error)


def as_searched(spec: SolveSpec, moments: Moments) -> Moments:
    """The moments on their candidates, and without all the counting noise that was asked for."""
    assert spec.screen is not None
    return replace(
        moments,
        covariance=spec.screen.applied(moments.covariance),
        frozen=replace(moments.frozen, noise_shares=searched_noise(spec, moments.frozen)),
    )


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
