"""`iggl info`: what a file, a store or a result holds, and what a fit of it would need."""

from typing import Any

from iggl_dask.api import load
from iggl_dask.data.opening import describe
from iggl_dask.engine.memory import largest_m, memory_here, solve_bytes
from iggl_dask.options import ReadOptions
from iggl_dask.planning.route import WIDE_FROM
from iggl_dask.results.io.storage import is_result
from iggl_dask.scanning.files import is_scan


def information(data: Any, reading: dict[str, Any]) -> str:
    if isinstance(data, str) and (is_result(data) or is_scan(data)):
        return str(load(data).summary())
    found = describe(data, ReadOptions(**reading))
    n, m, memory = found.n_rows, found.n_columns, memory_here()
    lines = [
        str(found),
        "",
        f"A dense fit of all {m:,} columns needs about {_size(solve_bytes(m))} for its m×m "
        f"matrices, whatever the rows; this machine has {_size(memory)}.",
        f"A dense pass takes about {n * m * m:.1e} floating-point operations.",
    ]
    if found.is_sparse and found.n_nonzero:
        lines.append(
            f"At {found.n_nonzero / n:,.1f} non-zeros a row, counts need one sparse pass of at "
            f"least {found.n_nonzero**2 / n:.1e}."
        )
    if m > WIDE_FROM:
        lines.append(
            "The wide route makes no such matrix. It is taken when it is cheaper, unless cells are "
            "missing or a loss has no anchor."
        )
    if solve_bytes(m) > memory:
        lines.append(f"For those, keep at most {largest_m(memory):,} columns with --top.")
    return "\n".join(lines)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{max(n_bytes / 1e6, 1):,.0f} MB"
