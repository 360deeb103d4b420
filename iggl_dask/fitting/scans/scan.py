"""The `Scan` as users get it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from iggl_dask.data.files import reaching
from iggl_dask.fitting.scans.contents import Contents, write
from iggl_dask.fitting.scans.published import published
from iggl_dask.results.base import Location
from iggl_dask.results.views.summary import account, counted


class Scan:
    """The sums of one reading of the data, from `scan`, `load` or `Scan.from_covariance`.

    `fit`, `fit_path` and `bootstrap` take it in place of the data, and read no row.

    Attributes
    ----------
    names : list of str
        The variables.
    n_rows : int
        The rows that took part.
    least_lam : float
        The smallest λ that it can answer. It is 0 unless the route was wide.
    settings, notes, warnings
        As on `Graph`.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents, problem = contents, contents.problem
        self.names, self.n_rows = list(problem.names), problem.n_rows
        self.least_lam = float(contents.moments.covariance.least_lam)
        self.settings = dict(contents.settings)
        self.notes, self.warnings = list(problem.notes), list(problem.warnings)

    @classmethod
    def from_covariance(cls, S: Any, n_rows: int, names: Sequence[str] | None = None) -> "Scan":
        """A scan of a published covariance or correlation matrix. It cannot be resampled.

        Parameters
        ----------
        S : array or DataFrame of shape (m, m)
            One triangle may be NaN.
        n_rows : int
            The number of observations behind it.
        names : sequence of str, optional
            Default: a DataFrame's labels.

        Examples
        --------
        >>> import iggl_dask as ig
        >>> S = [[1.0, 0.5, 0.25], [0.5, 1.0, 0.5], [0.25, 0.5, 1.0]]
        >>> ig.fit(ig.Scan.from_covariance(S, 500, names=["a", "b", "c"])).n_edges
        2
        """
        return cls(published(S, n_rows, names))

    def save(self, out: Location, *, overwrite: bool = False, storage_options: Any = None) -> None:
        """Write the folder `out`, which `load` and every command read: whole, or not at all."""
        with reaching(storage_options):
            write(self._contents, out, overwrite)

    def summary(self) -> str:
        """A short account of the scan, in plain text."""
        problem, batches = self._contents.problem, self._contents.batches
        losses = Counter(problem.loss_names).most_common()
        resampling = "none, as there are no rows"
        if batches:
            n_pairs = batches.pairs.nnz - len(problem.coordinates)
            resampling = f"{len(batches)} batches of rows, on {counted(n_pairs, 'pair')}"
        facts = [
            ("Rows", f"{self.n_rows:,}"),
            ("Losses", "; ".join(f"{name} for {counted(n, 'column')}" for name, n in losses)),
            ("Lambda", f"{self.least_lam:.3g} or more" if self.least_lam else "any"),
            ("Resampling", resampling),
        ]
        headline = f"Scan: {counted(len(self.names), 'variable')}"
        return account(headline, facts, [], self.notes, self.warnings)

    def __repr__(self) -> str:
        return f"<Scan: {len(self.names):,} variables, {self.n_rows:,} rows>"
