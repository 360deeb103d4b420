"""What a resampling study found."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask.errors import InputError
from iggl_dask.results.base import ResultData
from iggl_dask.results.edges import edge_list
from iggl_dask.results.graph import GraphData
from iggl_dask.results.support import as_column

_LARGEST_DENSE = 20_000  # 3.2 GB
_CELLS_AT_ONCE = 2**22  # of the replicates' values, which are made dense for the quantiles
# The case-dropping coefficient asks for this correlation, in this share of replicates.
_CS_CORRELATION = 0.7
_CS_CERTAINTY = 0.95


@dataclass(kw_only=True, eq=False, repr=False)
class StudyData(ResultData):
    """The numbers of a `Stability`, whose docstring describes them."""

    graph: GraphData
    resample: str
    lams: np.ndarray
    pairs: np.ndarray
    counts: sparse.csr_array
    estimates: sparse.csr_array
    kept: np.ndarray
    union_sizes: np.ndarray
    failures: dict[int, str] = field(default_factory=dict)
    cutoff: float = 0.8
    shared_rows: np.ndarray | None = None  # of each of `pairs`
    recurrence: np.ndarray | None = None  # likewise; NaN for one that is no edge of `graph`

    @property
    def names(self) -> list[str]:
        return self.graph.names

    @property
    def n_replicates(self) -> int:
        """The replicates that succeeded."""
        return int(self.estimates.shape[0])

    @cached_property
    def frequency(self) -> np.ndarray | sparse.csr_array:
        """The m×m share of replicates with each edge; along a path, its largest share.

        Past 20,000 variables it is a sparse array.
        """
        m = len(self.names)
        upper = sparse.csr_array((self._pair_frequency, tuple(self.pairs.T)), (m, m))
        return upper + upper.T if m > _LARGEST_DENSE else (upper + upper.T).toarray()

    @cached_property
    def edges(self) -> pd.DataFrame:
        """Every edge seen, most frequent first.

        `partial_correlation` is that of the fit on all rows. `lower` and `upper` bound the
        middle 95% of the replicates' values, zeros included. `sign_agreement` is the share of
        the commoner sign among the replicates that have the edge at `graph.lam`.
        """
        bounds = np.zeros((2, len(self.pairs)))
        positive, negative = np.zeros((2, len(self.pairs)))
        for some in self._blocks(len(self.pairs)):
            values = self.estimates[:, some].toarray()
            bounds[:, some] = _middle_95(values)
            positive[some] = (values > 0).sum(axis=0)
            negative[some] = (values < 0).sum(axis=0)
        with np.errstate(invalid="ignore"):
            agreement = np.maximum(positive, negative) / (positive + negative)
        names = np.array(self.names, dtype=object)
        table = pd.DataFrame(
            {
                "source": names[self.pairs[:, 0]],
                "target": names[self.pairs[:, 1]],
                "partial_correlation": self._full_estimate,
                "frequency": self._pair_frequency,
                "sign_agreement": agreement,
                "lower": bounds[0],
                "upper": bounds[1],
            }
        )
        return table.iloc[self._edge_order].reset_index(drop=True)

    def stable_edges(self, cutoff: float | None = None) -> pd.DataFrame:
        """The stable graph: the rows of `edges` with a frequency of at least `cutoff`.

        It adds the column `shared_rows`. A bootstrap of the default graph also has `recurrence`,
        the chance that the graph of a new sample of the same size has the edge too.
        """
        return self._table()[self.edges["frequency"] >= self._checked(cutoff)]

    def false_edge_bound(self, cutoff: float | None = None) -> float | None:
        """Meinshausen and Bühlmann's bound on the expected number of false stable edges.

        It is q² / ((2·cutoff − 1)·pairs), for q edges a replicate. It applies only to
        subsamples of at most half the rows and a cutoff above 0.5; otherwise this is None.
        """
        cutoff = self._checked(cutoff)
        if self.resample != "subsample" or self.kept.max() > 0.5 or cutoff <= 0.5:
            return None
        n_pairs = len(self.names) * (len(self.names) - 1) / 2
        return float(self.union_sizes.mean() ** 2 / ((2 * cutoff - 1) * n_pairs))

    @cached_property
    def case_dropping(self) -> pd.DataFrame | None:
        """For each replicate of a case-dropping study: the share of rows `dropped`, and the
        correlation of its `edge` weights and node `strength` with those of the full fit."""
        if self.resample != "case_drop":
            return None
        n_nodes = len(self.names)
        incidence = self._incidence
        full = self._full_estimate
        n_pairs = n_nodes * (n_nodes - 1) // 2
        return pd.DataFrame(
            {
                "dropped": np.round(1 - self.kept, 6),
                "edge": _correlations(self.estimates, full, n_pairs),
                "strength": _correlations(
                    abs(self.estimates) @ incidence, np.abs(full) @ incidence, n_nodes
                ),
            }
        )

    @property
    def cs_coefficient(self) -> dict[str, float] | None:
        """The largest share of rows that can be dropped while 95% of the replicates still
        correlate at 0.7 with the full fit, for `edge` weights and for node `strength`."""
        if self.case_dropping is None:
            return None
        table = self.case_dropping.set_index("dropped")
        holds = (table >= _CS_CORRELATION).groupby(level=0).mean() >= _CS_CERTAINTY
        return {name: float(max(holds.index[holds[name]], default=0.0)) for name in holds}

    def __repr__(self) -> str:
        return (
            f"<Stability: {self.n_replicates:,} {self.resample} replicates, "
            f"{len(self.stable_edges()):,} edges stable at {self.cutoff:g}>"
        )

    def _fit(self) -> GraphData:
        return self.graph

    def _nodes(self) -> pd.DataFrame:
        """Those of the full fit, with the middle 95% of the replicates' strengths."""
        lower, upper = bounds = np.zeros((2, len(self.names)))
        linked = np.unique(self.pairs)
        by_variable = self._incidence.tocsc()
        for some in self._blocks(len(linked)):
            incidence = by_variable[:, linked[some]].tocsr()
            own = np.flatnonzero(np.diff(incidence.indptr))
            strengths = abs(self.estimates[:, own]) @ incidence[own]
            bounds[:, linked[some]] = _middle_95(strengths.toarray())
        table = super()._nodes()
        table.insert(3, "strength_lower", lower)
        table.insert(4, "strength_upper", upper)
        return table

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        """Pairs × variables."""
        ends = np.repeat(np.arange(len(self.pairs)), 2), self.pairs.ravel()
        return sparse.csr_array(
            (np.ones(self.pairs.size), ends), (len(self.pairs), len(self.names))
        )

    def _blocks(self, n_columns: int) -> list[slice]:
        width = max(_CELLS_AT_ONCE // max(self.n_replicates, 1), 1)
        return [slice(start, start + width) for start in range(0, n_columns, width)]

    def _table(self) -> pd.DataFrame:
        shared_rows = as_column(self.shared_rows, len(self.pairs))
        table = self.edges.assign(shared_rows=shared_rows[self._edge_order])
        if self.recurrence is None:
            return table
        return table.assign(recurrence=self.recurrence[self._edge_order])

    def _n_undecided(self) -> int:
        """The edges for which Wilson's 95% interval of the frequency holds the cutoff."""
        error = np.sqrt(self.cutoff * (1 - self.cutoff) / self.n_replicates)
        return int(np.sum(np.abs(self._pair_frequency - self.cutoff) < 1.96 * error))

    def _network(self, cutoff: float | None = None) -> pd.DataFrame:
        stable = self.stable_edges(cutoff)
        # A stable edge can be absent from the full fit. The replicates then give its sign.
        mean = self.estimates.sum(axis=0)[self._edge_order[: len(stable)]] / self.n_replicates
        full = stable["partial_correlation"].to_numpy()
        return stable.assign(weight=np.where(full != 0, full, mean))

    @cached_property
    def _edge_order(self) -> np.ndarray:
        return np.lexsort((-np.abs(self._full_estimate), -self._pair_frequency))

    @cached_property
    def _pair_frequency(self) -> np.ndarray:
        if not len(self.pairs):
            return np.zeros(0)
        return self.counts.max(axis=0).toarray().ravel() / self.n_replicates

    @cached_property
    def _full_estimate(self) -> np.ndarray:
        first, second, strength = edge_list(self.graph._sized, self.graph.owners)
        values = np.zeros(len(self.pairs))
        n_nodes = len(self.names)
        keys = self.pairs[:, 0] * n_nodes + self.pairs[:, 1]
        values[np.searchsorted(keys, first * n_nodes + second)] = strength
        return values

    def _checked(self, cutoff: float | None) -> float:
        cutoff = self.cutoff if cutoff is None else cutoff
        if not 0 < cutoff <= 1:
            raise InputError(f"cutoff is {cutoff}; give a share above 0 and at most 1, like 0.8.")
        return cutoff


def _middle_95(replicates: np.ndarray) -> np.ndarray:
    """The bounds of each column, zeros included."""
    return np.quantile(replicates, [0.025, 0.975], axis=0)


def _correlations(rows: sparse.csr_array, reference: np.ndarray, length: int) -> np.ndarray:
    """Correlate each row with `reference`, both padded with zeros to `length`."""
    rows = rows.astype(np.float64)
    total, reference_total = rows.sum(axis=1), reference.sum()
    covariance = rows @ reference - total * reference_total / length
    spread = (rows * rows).sum(axis=1) - total**2 / length
    reference_spread = reference @ reference - reference_total**2 / length
    with np.errstate(invalid="ignore", divide="ignore"):
        return covariance / np.sqrt(spread * reference_spread)
