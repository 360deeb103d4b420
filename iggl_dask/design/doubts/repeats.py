"""The warning that many rows of counts repeat others."""

from collections.abc import Iterator

import numpy as np

from iggl_dask.data.corpus.repeats import are_rare, cells_in, repeating
from iggl_dask.design.variables import Variables
from iggl_dask.engine.engine import Engine

_SHARED = 6  # rare words; so many are seldom shared by rows that only have one subject
_MANY = 0.1  # of the rows
_JUDGED = 10_000  # rows, which gives their share to 0.3%


def doubts_of_repeats(engine: Engine, chosen: Variables) -> Iterator[str]:
    survey, n = chosen.survey, chosen.survey.n_rows
    is_rare = chosen.is_data & survey.is_count & are_rare(survey.n_nonzero, n)
    rare = np.flatnonzero(is_rare & (survey.n_missing == 0))
    if (n_cells := survey.n_nonzero[rare].sum()) < _SHARED * _MANY * n:
        return

    def read() -> float:
        cells = engine.reduce("repeats", cells_in, np.hstack, engine.n_runs(8 * n_cells), rare)
        lazy = engine.call("repeats", _share_that_repeat, n, lazy=[cells])
        return float(engine.compute("Looking for repeated rows", [lazy])[0])

    share = engine.stages.remembered("repeats", rare, read)
    if share >= _MANY:
        yield (
            f"{share:.0%} of the rows repeat rare words of an earlier row, as quotations do. "
            'Each then counts as fresh evidence, which makes false edges. passages="once" '
            '(--passages once) discounts them, and passages="all" keeps them without this warning.'
        )


def _share_that_repeat(n: int, cells: np.ndarray) -> float:
    judged = np.random.default_rng(0).choice(n, min(n, _JUDGED), replace=False)
    return sum(len(set(later)) for later, *_ in repeating(cells, _SHARED, judged)) / len(judged)
