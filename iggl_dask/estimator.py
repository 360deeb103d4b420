"""The scikit-learn estimator."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from iggl_dask import api  # noqa: F401, as it gives a graph its `retest`
from iggl_dask.covariance.corrections import log_likelihood, with_noise
from iggl_dask.data.matrices import matrices_of
from iggl_dask.data.opening import addresses_of, peek
from iggl_dask.data.readers.frames import as_frame, is_other_table
from iggl_dask.data.reading import Needs
from iggl_dask.data.registry import of_class
from iggl_dask.design.layout import cells_of
from iggl_dask.errors import InputError, import_extra
from iggl_dask.fitting.encoder import Encoder
from iggl_dask.passes.spec import Iterate
from iggl_dask.planning.plan import plan_of
from iggl_dask.scanning.corrections import scan_of
from iggl_dask.scanning.run import needs_of, open_run
from iggl_dask.scanning.scan import Scan
from iggl_dask.selection.graphs import warned
from iggl_dask.selection.grouped import allowing_for_groups
from iggl_dask.selection.target import graph_of

import_extra("sklearn", "sklearn", "IGGL")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

_ACCEPTED: dict[str, Any] = {"accept_sparse": "csr", "ensure_all_finite": "allow-nan"}
# Scikit-learn's columns are all features, so the reader must not take any for row labels.
_EVERY_COLUMN = {"index_column": False, "wide": True}
_NEEDED = "named", "excluded", "only_named", "positions"  # to find the same columns in new rows
_COUNT_LOSSES = ("poisson", "negative_binomial", "binomial")
_LEVEL_LOSSES = ("bernoulli", "hinge", "savage", "lorenz", "multinomial", "ordinal")


class IGGL(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A sparse dependency graph, as a scikit-learn transformer.

    X is an array, a sparse matrix, a table of any library, an AnnData or a path. It is read as
    `iggl_dask.fit` reads it, except that every column of a table in memory is a feature. NaN is a
    missing cell. Fits run on the current `dask.distributed.Client`, or on threads if there is none.

    Parameters
    ----------
    loss, lam, n_edges, select
        As in `iggl_dask.fit`.
    options : mapping, optional
        Any other keywords of `iggl_dask.fit`, such as `{"top": 1000}`.

    Attributes
    ----------
    graph_ : Graph
    precision_, covariance_ : ndarray of shape (m, m)
        W and its inverse. `get_feature_names_out` labels their rows. They are made when first
        read; for many variables, use the sparse `graph_.precision`.
    lam_ : float
        The λ that was given or chosen.

    Examples
    --------
    >>> import iggl_dask as ig
    >>> ig.IGGL(n_edges=15).fit_transform(ig.simulate.counts(500, 10).data).shape
    (500, 10)
    """

    def __init__(
        self,
        loss: Any = "auto",
        *,
        lam: float | None = None,
        n_edges: int | None = None,
        select: str = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.loss = loss
        self.lam = lam
        self.n_edges = n_edges
        self.select = select
        self.options = options

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the graph of X's columns. `y` is ignored."""
        options = dict(self.options or {})
        if options.get("transpose"):
            raise InputError("IGGL takes variables in columns; transpose X before fitting.")
        if options.get("text"):
            raise InputError("IGGL takes counts; put a CountVectorizer before it in a pipeline.")
        if isinstance(X, Scan):
            raise InputError("IGGL needs the rows, to transform them. Give a scan to ig.fit.")
        X = self._validated(X, reset=True)
        options |= _EVERY_COLUMN if isinstance(X, pd.DataFrame) else {}
        client = options.pop("client", None)
        plan = plan_of("fit", self.loss, options, self.lam, self.n_edges, self.select)
        with open_run(plan, X, client) as run:
            graph, point = graph_of(run, allowing_for_groups(run, scan_of(run)))
        self.graph_ = warned(graph)
        assert point.precision is not None and point.coefficients is not None
        noise = np.zeros(len(self.graph_.owners))
        if point.noise_shares is not None:  # a checkpoint of version 1 has none
            noise = point.noise_shares * point.variance
        at = Iterate(with_noise(point.precision, noise), point.coefficients, point.phi)
        self._encoder = Encoder(run.rows.pass_spec, at)
        self._read_options, asked = plan.options.read, needs_of(plan, None)
        self._needs: dict[str, Any] = {name: getattr(asked, name) for name in _NEEDED} | {
            "levels": run.rows.levels
        }
        seen = self._distinct(matrix := self._coded(X, reset=True), _LEVEL_LOSSES)
        # A constant column is isolated, whatever it holds later.
        self._seen = {position: values for position, values in seen if len(values) > 1}
        counts = matrix[:, self._positions(_COUNT_LOSSES)]
        self._has_estimates = bool((cells_of(counts) % 1 > 0).any())
        self.lam_ = self.graph_.lam
        for name in ("precision_", "covariance_"):  # of an earlier fit
            self.__dict__.pop(name, None)
        # The residuals hold the factors and the noise that the graph is without.
        scale = run.rows.problem.solve_spec.data_scale
        factors = np.empty((0, len(scale))) if point.loadings is None else point.loadings * scale
        self._beside_graph = factors, noise * scale**2
        return self

    @cached_property
    def precision_(self) -> np.ndarray:
        return self.graph_.precision.toarray()

    @cached_property
    def covariance_(self) -> np.ndarray:
        return np.linalg.inv(self.precision_)

    def transform(self, X: Any) -> np.ndarray:
        """The latent residuals R, which the model takes as Gaussian with precision W.

        Any hidden factors and counting noise are still in them.

        Missing cells, and those that a robust loss rejects, are filled from their neighbours.
        A row that a fit would leave out, such as an empty document, becomes zeros.
        """
        matrix = self._matrix(X)
        return self._encoder.residuals(matrix, solved=True)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean Gaussian log-likelihood of X's latent residuals under the fit. Higher is better.

        Missing and rejected cells stay at their mean here, so that the residuals do not depend
        on W and scores compare across λ. They do not compare across losses.
        """
        matrix = self._matrix(X)
        residuals = self._encoder.residuals(matrix, solved=False)
        # Rows that were left out would otherwise count as perfect fits.
        n_rows = max(1, int(np.count_nonzero(residuals.any(axis=1))))
        return log_likelihood(self.graph_.precision, *self._beside_graph, residuals, n_rows)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """A name for each column of `transform`: the feature, or `feature=level`."""
        features, graph = super().get_feature_names_out(input_features), self.graph_
        kept = features[self._encoder.pass_spec.layout.variables]
        return np.array(
            [
                f"{kept[owner]}{coordinate.removeprefix(graph.names[owner])}"
                for owner, coordinate in zip(graph.owners, graph.coordinates, strict=True)
            ],
            dtype=object,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def _matrix(self, X: Any) -> Any:
        """New rows, once it is clear that their values suit the fitted losses."""
        check_is_fitted(self, "graph_")
        matrix = self._coded(self._validated(X, reset=False))
        for position, values in self._distinct(matrix, _LEVEL_LOSSES):
            unseen = np.setdiff1d(values, self._seen.get(position, values))
            self._refuse(position, unseen, "held no such level")
        for position, values in self._distinct(matrix, _COUNT_LOSSES):
            is_wrong = (values < 0) | ((values % 1 > 0) & (not self._has_estimates))
            self._refuse(position, values[is_wrong], "was a count")
        return matrix

    def _validated(self, X: Any, reset: bool) -> Any:
        """Arrays of numbers get scikit-learn's checks, and all else is left to the readers."""
        if is_other_table(X) or _holds_text(X):
            X = as_frame(X) if is_other_table(X) else pd.DataFrame(X)
        if isinstance(X, pd.DataFrame):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        least = {"ensure_min_samples": 2, "ensure_min_features": 2} if reset else {}
        return validate_data(self, X, reset=reset, **least, **_ACCEPTED) if _is_checked(X) else X

    def _coded(self, X: Any, reset: bool = False) -> Any:
        """X as a NumPy or canonical CSR matrix, read as in the fit and with its codes."""
        options, needs = self._read_options, Needs(**self._needs)
        if isinstance(X, pd.DataFrame):
            options = replace(options, index_column=False, wide=True)
        with peek(X, options, needs) as reading:
            source, parts = reading.source, list(matrices_of(reading.source))
        if not _is_checked(X):
            validate_data(
                self, pd.DataFrame(columns=source.names), reset=reset, skip_check_array=True
            )
        for name, levels in ((source.names[j], own) for j, own in source.levels.items()):
            for level in [each for each in levels if each not in needs.levels.get(name, ())][:1]:
                if not needs.ignores(name):
                    raise InputError(
                        f"Column {name!r} has the level {level!r}, which the training data did "
                        "not. Replace it with NaN, or fit on rows that have every level."
                    )
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.vstack(parts)

    def _positions(self, losses: Sequence[str]) -> np.ndarray:
        """Of the columns that go straight to one of `losses`."""
        layout = self._encoder.pass_spec.layout
        return layout.variables[np.isin(self.graph_.losses, losses) & (layout.view is None)]

    def _distinct(self, matrix: Any, losses: Sequence[str]) -> Iterator[tuple[int, np.ndarray]]:
        """The position and the values of each such column."""
        matrix = matrix.tocsc() if sparse.issparse(matrix) else matrix
        for position in self._positions(losses).tolist():
            if sparse.issparse(matrix):
                cells = matrix.data[matrix.indptr[position] : matrix.indptr[position + 1]]
                cells = np.append(cells, 0) if len(cells) < matrix.shape[0] else cells
            else:
                cells = matrix[:, position]
            yield position, np.unique(cells[~np.isnan(cells)]).astype(float)

    def _refuse(self, position: int, wrong: np.ndarray, in_training: str) -> None:
        if len(wrong):
            name = super().get_feature_names_out()[position]
            raise InputError(
                f"Column {name!r} has the value {wrong[0]:g}, but in training it {in_training}. "
                "Replace that value with NaN, or give the column another loss."
            )


def _holds_text(X: Any) -> bool:
    is_array = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUS"
    return is_array and any(isinstance(cell, str | bytes) for cell in X.flat)


def _is_checked(X: Any) -> bool:
    """Whether it is for scikit-learn to judge, and no path or object that names its own columns."""
    return not (addresses_of(X) or of_class("anndata", "AnnData")(X))
