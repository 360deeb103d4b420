"""The client's loop for the default graph. The search stays in one process, and asks for pairs.

for each pass, of which most losses need one
    begin the search, where `solve_on` says
    while it is not over
        read the pairs that it needs: from S, or on the wide route by tasks on the workers
        have it take a round, and save where it stands
    have it conclude
"""

from typing import NamedTuple

import numpy as np

from iggl_dask.covariance.moments import Moments
from iggl_dask.covariance.pair_table import PairTable
from iggl_dask.engine.checkpoint import Checkpoint
from iggl_dask.fitting.default_fit import DefaultFit, SearchedPass
from iggl_dask.fitting.outer_loop import moments_after
from iggl_dask.fitting.point import Point
from iggl_dask.fitting.records import from_record, keep_fit, resumed_fit, to_record
from iggl_dask.fitting.state import NUMERICAL_FAILURES
from iggl_dask.scanning.run import Run
from iggl_dask.scanning.scan import Scan
from iggl_dask.search import rounds
from iggl_dask.search.filling import UNFILLED_FROM
from iggl_dask.search.rounds import Search, Standing
from iggl_dask.search.team import team_of

_SEARCHING = "Searching for edges, in rounds"


class Found(NamedTuple):
    point: Point
    tables: list[PairTable]  # what the last pass's search read of S, round by round


class _Held(NamedTuple):
    """What stays in the process that searches."""

    searched_pass: SearchedPass
    search: Search


class _Report(NamedTuple):
    """What comes back from it."""

    standing: Standing
    needed: np.ndarray


class _SavedRounds(NamedTuple):
    """A checkpoint's records of one search: a table for each round, and where it stands."""

    checkpoint: Checkpoint
    name: str

    def save(self, n_passes: int, standing: Standing, tables: list[PairTable]) -> None:
        self.checkpoint.put(f"{self.name}-pairs-{len(tables) - 1}", tables[-1]._asdict())
        record = {"n_passes": n_passes, "n_tables": len(tables), "standing": to_record(standing)}
        self.checkpoint.put(f"{self.name}-round", record)

    def load(self, n_passes: int) -> tuple[Standing | None, list[PairTable]]:
        """Those of an earlier pass, or with a table that has been deleted, are of no use."""
        record = self.checkpoint.get(f"{self.name}-round")
        if record is None or record["n_passes"] != n_passes:
            return None, []
        tables = [self.checkpoint.get(f"{self.name}-pairs-{k}") for k in range(record["n_tables"])]
        if None in tables:
            return None, []
        return from_record(Standing, record["standing"]), [PairTable(**each) for each in tables]


def find_edges(run: Run, scan: Scan, fit: DefaultFit) -> Found:
    """Take a fit on all rows to its point. One that a checkpoint had finished brings no tables."""
    fit = resumed_fit(run.checkpoint, fit)
    tables: list[PairTable] = []
    while not fit.is_finished:
        try:
            moments = _moments_for(run, scan, fit)
            searched_pass = SearchedPass.of(fit, scan.problem.solve_spec, moments)
            fit, tables = _searched(run, searched_pass, scan.problem.route.usual_place)
        except NUMERICAL_FAILURES as error:
            fit = fit.failed(error)
        keep_fit(run.checkpoint, fit)
    return Found(fit.points[0], tables)


def tables_of_search(run: Run, scan: Scan, fit: DefaultFit) -> Found:
    """The same for a fit of one pass, with its tables in any case.

    It is not saved as finished. A resume takes it up after its last round, with what it had read.
    """
    searched_pass = SearchedPass.of(fit, scan.problem.solve_spec, scan.moments)
    fit, tables = _searched(run, searched_pass, scan.problem.route.usual_place)
    return Found(fit.points[0], tables)


def _moments_for(run: Run, scan: Scan, fit: DefaultFit) -> Moments:
    if fit.at is None:
        return scan.moments
    request = run.rows.request_of(fit)
    sums = run.rows.read(f"Pass {fit.n_passes + 1}", request)
    return moments_after(fit, request, scan.problem.solve_spec, sums, scan.sums)


def _searched(
    run: Run, searched_pass: SearchedPass, usual_place: str
) -> tuple[DefaultFit, list[PairTable]]:
    fit = searched_pass.fit
    S = searched_pass.moments.covariance
    # A search among few variables is over in a moment, and its rounds are not worth their files.
    is_long = len(searched_pass.question.evidence.varying) >= UNFILLED_FROM
    saved = _SavedRounds(run.checkpoint if is_long else Checkpoint(), fit.name)
    standing, tables = saved.load(fit.n_passes)
    progress = run.engine.progress
    progress.update(_SEARCHING, len(tables), None)
    first = S.read_table(searched_pass.question.first_pairs())
    with run.engine.home("search", usual_place) as home:
        report = home.step(_begin, searched_pass.detached(first), standing, tables)
        while report.standing.coming is not None:
            tables.append(S.read_table(report.needed))
            report = home.step(_next_round, tables[-1])
            saved.save(fit.n_passes, report.standing, tables)
            progress.update(_SEARCHING, len(tables), None)
        fit = home.step(_conclude)
    progress.finish(_SEARCHING)
    return fit, [first, *tables]


def _begin(
    _: None,
    n_threads: int,
    searched_pass: SearchedPass,
    standing: Standing | None,
    tables: list[PairTable],
) -> tuple[_Held, _Report]:
    with team_of(n_threads) as team:
        if standing is None:
            search = rounds.begin(searched_pass.question, team)
        else:
            search = rounds.resume(searched_pass.question, standing, PairTable.joined(tables), team)
    return _Held(searched_pass, search), _Report(search.standing, search.needed)


def _next_round(held: _Held, n_threads: int, table: PairTable) -> tuple[_Held, _Report]:
    with team_of(n_threads) as team:
        search = rounds.next_round(held.search, table, team)
    return held._replace(search=search), _Report(search.standing, search.needed)


def _conclude(held: _Held, _n_threads: int) -> tuple[None, DefaultFit]:
    return None, held.searched_pass.concluded(held.search)
