"""The graphical lasso: S and a penalty in, a precision matrix and its duality gap out."""

from iggl_dask.glasso.problem import DEFAULT_TOL, Penalty, Solution
from iggl_dask.glasso.public import graphical_lasso
from iggl_dask.glasso.search import lam_max, solve_for_edges
from iggl_dask.glasso.solver import ROUGH_TOL, inverse_of, refit, solve
