"""The m×m task: take a chain as far as it can go without another pass."""

from collections.abc import Sequence

import numpy as np

from iggl_dask.errors import InputError
from iggl_dask.losses.sums import Sums
from iggl_dask.model import algorithm_one
from iggl_dask.model.chain import Chain, Iterate, Point
from iggl_dask.model.criteria import scored
from iggl_dask.model.moments import Moments, moments_of
from iggl_dask.model.newton import newton_step
from iggl_dask.model.passes import Request
from iggl_dask.model.problem import Rules

_NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, InputError)


def advance_on_sums(
    chain: Chain, request: Request, rules: Rules, sums: Sums, first: Sums | None = None
) -> Chain:
    """Advance on the sums of the pass that the chain asked for."""
    try:
        moments = moments_of(rules, sums, chain, first if request.changes_only else None)
    except _NUMERICAL_FAILURES as error:
        chain = chain.copy()
        _fail(chain, error)
        return chain
    return advance(chain, rules, moments, request.write_to or "")


def advance_each(
    jobs: Sequence[tuple[int, Chain, Request]],
    rules: Rules,
    totals: Sequence[Sums],
    first: Sums | None = None,
) -> list[Chain]:
    """Advance several chains, each on the sums at its position in `totals`."""
    return [
        advance_on_sums(chain, request, rules, totals[position], first)
        for position, chain, request in jobs
    ]


def advance(chain: Chain, rules: Rules, moments: Moments, generation: str = "") -> Chain:
    """Return the chain, further on. The given one is left as it is, for a task that is rerun."""
    chain, seen = chain.copy(), chain.at
    chain.at, chain.n_passes = None, chain.n_passes + 1
    chain.frozen = chain.frozen or moments.frozen()
    while chain.lams:
        try:
            point = _step(rules, chain, moments, seen, generation)
            if point is None:
                break
            if chain.scored:
                point = scored(rules, moments, point, chain.keeps_refit)
        except _NUMERICAL_FAILURES as error:
            _fail(chain, error)
            break
        chain.finish(point)
        if not point.converged and seen is not None:
            chain.at = None  # the next λ starts afresh, not from a fit that went wrong
            break
        # The full data's first pass stays at hand, so hand back each point as it is done.
        if seen is None and chain.draw is None:
            break
    return chain


def _step(
    rules: Rules, chain: Chain, moments: Moments, seen: Iterate | None, generation: str
) -> Point | None:
    if rules.method.algorithm == "newton":
        return newton_step(rules, chain, moments, seen)
    if seen is None:
        algorithm_one.begin(rules, chain, moments)
        return None
    return algorithm_one.mm_step(rules, chain, moments, seen, generation)


def _fail(chain: Chain, error: Exception) -> None:
    cause = (
        str(error)
        if isinstance(error, InputError)
        else (
            f"The fit degenerated ({type(error).__name__}: {error}). "
            "Use a larger λ, and keep the default anchor, phi and start."
        )
    )
    chain.finish(Point(lam=chain.lams[0], trouble=cause))
    chain.at = None
