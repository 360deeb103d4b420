"""The `Scan`: the corrected S with its errors. Every graph is fitted to one."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iggl_dask.covariance import stored
from iggl_dask.covariance.batches import Batches
from iggl_dask.covariance.chance import SampleSize
from iggl_dask.covariance.moments import Moments
from iggl_dask.data.files import reaching
from iggl_dask.fitting.problem import Problem, SolveSpec, asked_by
from iggl_dask.fitting.records import from_record, to_record
from iggl_dask.options import Options
from iggl_dask.passes.sums import Sums
from iggl_dask.results.base import Location
from iggl_dask.results.support import Support
from iggl_dask.results.views.summary import Account, counted
from iggl_dask.scanning import files
from iggl_dask.scanning.published import published

_ONE_FAMILY = (
    "The scan is from an earlier release, and does not say how rare each column is. So the default "
    "graph judges all pairs as one family; scan again for thresholds by frequency."
)


@dataclass(frozen=True, eq=False, repr=False)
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

    problem: Problem
    moments: Moments  # of the first pass over all rows, which for most losses is the only one
    settings: dict[str, Any]
    noise: np.ndarray | None = None  # `Profile.noise`
    batches: Batches | None = None  # only in a scan that is to stand for its rows
    support: Support | None = None  # likewise, on the pairs of the batches
    sums: Sums | None = None  # only while the rows are at hand: later passes add to them
    corrections: Mapping[str, Any] = field(default_factory=dict)  # `factors` and `count_noise`

    @property
    def names(self) -> list[str]:
        return list(self.problem.names)

    @property
    def n_rows(self) -> int:
        return self.problem.n_rows

    @property
    def least_lam(self) -> float:
        return float(self.moments.covariance.least_lam)

    @property
    def poisson_shares(self) -> np.ndarray | None:
        """The share of each variance that Poisson counting makes, if there are counts."""
        if self.noise is None:
            return None
        frozen = self.moments.frozen
        # Both are means over all rows, in which a missing cell counts as 0.
        present = frozen.spread**2 * (1 - frozen.missing_share)
        return np.where(frozen.isolated, 0.0, self.noise / self.moments.weight / present)

    @property
    def notes(self) -> list[str]:
        return list(self.problem.notes)

    @property
    def warnings(self) -> list[str]:
        return list(self.problem.warnings)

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
        return cls(*published(S, n_rows, names), {"data": "a covariance matrix"})

    def save(self, out: Location, *, overwrite: bool = False, storage_options: Any = None) -> None:
        """Write the folder `out`, which `load` and every command read: whole, or not at all."""
        record = {
            "settings": self.settings,
            "problem": to_record(self.problem),
            "spec": to_record(self.problem.solve_spec),
            "moments": to_record(self.moments),
            "covariance": stored.to_record(self.moments.covariance),
            "noise": self.noise,
            "batches": to_record(self.batches),
            "support": self.support,
        }
        with reaching(storage_options):
            files.write(record, out, overwrite)

    def summary(self) -> str:
        """A short account of the scan, in plain text."""
        problem = self.problem
        batches = self.batches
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
        return Account(
            headline, facts, self.warnings, [("Note", each) for each in self.notes], []
        ).text()

    def __repr__(self) -> str:
        return f"<Scan: {len(self.names):,} variables, {self.n_rows:,} rows>"


def digest_of(scan: Scan) -> str:
    """Tells this scan from any other, for a checkpoint."""
    S = scan.moments.covariance
    parts = S.variance, scan.batches.step_sizes if scan.batches else S.whole.read_among().entries
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


def read_scan(location: Location) -> Scan:
    with files.opened(location) as record:
        about = record["problem"]
        fields = record["spec"]
        about["units"] = SampleSize(*about["units"])
        if "n_nonzero" not in fields:  # version 1
            fields["n_nonzero"] = np.full(len(fields["owners"]), float(about["units"].n))
            about["notes"] = [*about["notes"], _ONE_FAMILY]
        defaults = asked_by(Options.from_keywords({}), about["names"], fields["owners"])
        problem = from_record(Problem, about, solve_spec=from_record(SolveSpec, fields, **defaults))
        S = stored.from_record(record["covariance"])
        moments = from_record(Moments, record["moments"], covariance=S, together=None)
        batches = from_record(Batches, record["batches"])
        support = Support(*record["support"]) if record.get("support") else None
        return Scan(problem, moments, record["settings"], record["noise"], batches, support)
