"""The read that absorbs a covariate with many levels."""

from dataclasses import replace

import numpy as np

from iggl_dask.design.columns import Roles
from iggl_dask.engine.engine import Engine
from iggl_dask.errors import InputError
from iggl_dask.fitting.problem import Problem
from iggl_dask.passes.levels import absorbing, level_sums
from iggl_dask.passes.spec import PassSpec
from iggl_dask.passes.sums import added
from iggl_dask.planning.plan import Plan


def with_levels_absorbed(
    plan: Plan, engine: Engine, roles: Roles, problem: Problem, spec: PassSpec
) -> tuple[Problem, PassSpec]:
    n = problem.size.n
    name = repr(roles.absorbed)
    n_levels = int(np.nanmax(roles.beside["levels"])) + 1
    n_bytes = 16 * n_levels * (len(spec.table) + spec.n_terms)
    if plan.options.method.algorithm == "mm" or engine.n_reads(n_bytes) > 1:
        raise InputError(
            f"The covariate {name} has {n_levels:,} levels. Absorbing them needs the default "
            f"algorithm, and room for {n_bytes / 1e9:.1f} GB several times over in a task. Keep "
            "fewer columns, or merge levels."
        )
    total = engine.reduce("levels", level_sums, added, engine.n_runs(n_bytes), spec, n_levels)
    sums = engine.compute("Averaging each level", [total])[0]
    spec, n_levels = absorbing(spec, sums, n)
    if n - n_levels < 2:
        raise InputError(f"Nearly every row has its own value of the covariate {name}. Drop it.")
    note = f"The {n_levels:,} levels of {name} were absorbed, so this is the graph within them."
    size = problem.size._replace(n=n - n_levels + 1)
    return replace(problem, size=size).noting([note]), spec
