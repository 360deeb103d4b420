"""The absent pairs that come nearest to being edges, which a replicate may prefer."""

from dataclasses import replace

from scipy import sparse

from iggl_dask.search.evidence import Evidence
from iggl_dask.search.rounds import measured
from iggl_dask.search.team import ALONE
from iggl_dask.search.thresholds import Thresholds
from iggl_dask.search.trials import Absent

_RUNNER_UP = 0.5  # of the thresholds
_RUNNERS_UP_EACH = 8, 4, 2  # for each variable; with fewer, edges seem more stable than they are


def with_runners_up(
    evidence: Evidence, thresholds: Thresholds, edges: sparse.csr_array, most_pairs: int
) -> sparse.csr_array:
    """The edges, and the absent pairs that come nearest to being edges.

    They are fewer if over `most_pairs` pairs would have a neighbour in common.
    """
    search = measured(evidence, edges, thresholds)
    thresholds = replace(thresholds, sizes=_RUNNER_UP * thresholds.sizes)
    absent = Absent(evidence, search.known, search.tests, thresholds, edges)
    for count in _RUNNERS_UP_EACH:
        guide = edges + absent.likeliest(count, _RUNNER_UP, ALONE)
        if (guide @ guide).nnz <= 2 * most_pairs:
            break
    return guide
