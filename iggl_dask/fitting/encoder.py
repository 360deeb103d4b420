"""A fitted model applied to new rows, for the scikit-learn estimator."""

from dataclasses import dataclass, replace

import numpy as np

from iggl_dask.data.source import Matrix, Piece
from iggl_dask.errors import InputError
from iggl_dask.passes.dense_gram import panel_rows
from iggl_dask.passes.rows import RowSolver
from iggl_dask.passes.spec import Iterate, PassSpec
from iggl_dask.passes.tasks import cells_from, coupling_at


@dataclass(frozen=True)
class Encoder:
    pass_spec: PassSpec
    at: Iterate

    def residuals(self, matrix: Matrix, solved: bool) -> np.ndarray:
        """R = Ξ − M in the units of the graph's precision; zeros for rows that a fit leaves out.

        If `solved`, missing and rejected cells follow their neighbours. Otherwise they stay at the
        marginal fit, and R does not depend on W.
        """
        pass_spec = self.pass_spec
        m = len(pass_spec.table)
        rows = replace(pass_spec.layout, has_missing=True).rows(Piece(0, matrix, {}))
        if pass_spec.absorbed:
            raise InputError("New rows cannot be transformed with an absorbed covariate. Drop it.")
        if len(rows.design) != pass_spec.n_terms:
            raise InputError("To transform new rows, name the covariates as columns of the data.")
        coupling = coupling_at(pass_spec, self.at if solved else None)
        result = np.zeros((matrix.shape[0], m))
        with pass_spec.table.bound() as table:
            max_rows = max(1, min(len(rows.positions), panel_rows(m)))
            solver = RowSolver(table, max_rows)
            for _, cells in cells_from(rows).panels(max_rows):
                panel = np.empty((m + pass_spec.n_terms, len(cells.positions)))
                solver.solve(coupling, cells, panel)
                residuals = panel[:m] - self.at.coefficients.T @ panel[m:]
                result[cells.positions] = residuals.T * pass_spec.table.data_scale
        return result
