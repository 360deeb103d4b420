"""From the Gram matrix of [Ξ − M⁰, X] to the coefficients B and the covariance S."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from iggl_dask._jit import lean_kernel, read_only
from iggl_dask._sizes import Weighed
from iggl_dask.covariance.corrections import loadings_of, room_for_noise, top_factors
from iggl_dask.covariance.matrix import Covariance, Dense, Whole
from iggl_dask.covariance.unformed import Unformed
from iggl_dask.design.layout import is_constant
from iggl_dask.errors import InputError
from iggl_dask.passes.sums import Margins, Sums

_TILE = 64  # two such squares of doubles stay in the cache
_RESTORED_FROM_TO = (0.35, 0.6)  # missing shares; see `restored_share`


@dataclass(frozen=True, kw_only=True)
class CovarianceSpec(Weighed):
    """What turning sums into S needs. Arrays have an entry for each coordinate."""

    owners: np.ndarray
    constant: np.ndarray
    missing_share: np.ndarray
    total_direction: np.ndarray  # each standardised count's part in the row total, if that is in X
    rounding: float = 1e-12  # relative error of the Gram matrix
    noise_shares: np.ndarray | float = 0.0  # of each variance, to be taken out as counting noise
    n_factors: int = 0
    rows_per_weight: float  # turns a sum of weights into the n of a criterion


@dataclass(frozen=True)
class Frozen:
    """What the first pass fixes, so that F stays one function."""

    spread: np.ndarray  # d, the penalty's scale
    isolated: np.ndarray  # these have unit variance and no covariance
    missing_share: np.ndarray
    total_loading: np.ndarray  # the u of `_total_loading`
    noise_shares: np.ndarray | float = 0.0  # as far as this S has room for them


@dataclass(frozen=True)
class Moments(Weighed):
    """One pass, reduced to what the solve needs."""

    covariance: Covariance
    coefficients: np.ndarray  # terms × coordinates
    frozen: Frozen
    entropy: float  # Σ `restored_share` · log w_kk, at the W of the pass
    weight: float
    loss: float  # for a unit of weight
    down_weighted: np.ndarray  # shares
    unsettled: int
    outliers: np.ndarray
    steps: np.ndarray  # root mean square
    # After a pass for EM: on W's entries, the share of rows in which both cells were filled; and
    # the share of those whose covariance is not in S.
    together: sparse.csr_array | None
    left_out: float
    loadings: np.ndarray  # factors × coordinates, in the units of R; `covariance` is without them
    is_of_batches: bool = False  # so that no pass can follow

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.covariance.variance)

    @property
    def noise(self) -> np.ndarray:
        return self.frozen.noise_shares * self.covariance.variance

    @property
    def latent(self) -> Covariance:
        return self.covariance.with_variance(self.covariance.variance - self.noise)

    @property
    def complete(self) -> Covariance:
        """A first pass's S as if no cell were missing, but for a factor on each variable."""
        return self.covariance.with_variance(
            self.frozen.spread**2 * (1 - self.frozen.missing_share) ** 2
        )


def restored_share(missing_share: np.ndarray) -> np.ndarray:
    """The share of each coordinate's cells whose conditional variance 1/w_kk is added to S.

    A filled cell has no scatter about its conditional mean, so a mostly missing column collapses
    onto a neighbour, even one with which it shares no row. Restoring the variance, as mean-field EM
    does, prevents that. With fewer missing cells it ranks edges worse, so it is phased in.
    """
    return missing_share * np.interp(missing_share, _RESTORED_FROM_TO, (0.0, 1.0))


def moments_of(
    spec: CovarianceSpec,
    sums: Sums,
    first: Sums | None = None,
    frozen: Frozen | None = None,
    precision: sparse.csr_array | None = None,
    unformed: Callable[[Margins, np.ndarray, float], Unformed] | None = None,
) -> Moments:
    """Regress X out of a pass's sums. `first` completes sums that hold only changes.

    A later pass brings what the first one has `frozen`, and the `precision` at which it was made.
    On the wide route, `unformed` makes S from the margins, B and the weight.
    """
    m, halves = len(spec.owners), [sums.half, *([first.half] if first else [])]
    if not sums.weight > 0:
        raise InputError("No row was drawn. There are too few rows or groups to resample.")
    cross, square = (
        np.hsplit(sums.margins.design, [m]) if sums.margins else _design_products(halves, m)
    )
    squares = 2 * (sums.margins.half[:, 0] if sums.margins else sums.half.diagonal()[:m])
    if not (np.isfinite(cross).all() and np.isfinite(squares).all()):
        raise FloatingPointError("the latent values overflowed")
    coefficients = np.linalg.pinv(square, rtol=100 * spec.rounding, hermitian=True) @ cross
    covariance: Dense | Unformed
    if sums.margins:
        assert unformed is not None
        covariance = unformed(sums.margins, coefficients, sums.weight)
    else:
        covariance = Dense.of(residual_products(halves, coefficients, sums.weight))
    if frozen is None:
        raw = squares / sums.weight + np.abs(covariance.left * covariance.right).sum(axis=0)
        isolated = spec.constant | (covariance.variance <= 10 * spec.rounding * raw)
        missing = spec.missing_share
        if sums.powers.size:
            isolated |= is_constant(sums.powers)[spec.owners]
            missing = (1 - sums.powers[0] / sums.weight).round(12)[spec.owners]
        if isinstance(covariance, Dense):  # any other is of all rows, and so has every level
            _isolate_absent_levels(covariance.entries, spec.owners, isolated)
        missing = np.where(isolated, 0.0, missing)
    else:
        isolated, missing = frozen.isolated, frozen.missing_share
    _cut_off(covariance, isolated)
    variance, restored = np.where(isolated, 1.0, covariance.variance), restored_share(missing)
    together, left_out = None, 0.0
    if precision is not None and sums.together.size:
        together = sparse.csr_array(
            (sums.together[:-1] / sums.weight, precision.indices, precision.indptr), (m, m)
        )
        restored, left_out = (
            together.diagonal() * ~isolated,
            sums.together[-1] / max(sums.together[:-1].sum(), 1e-300),
        )
    conditional = variance / (1 - restored) if precision is None else 1 / precision.diagonal()
    if together is None:
        variance += restored * conditional
    covariance = covariance.with_variance(variance)
    if frozen is None:
        total_loading = _total_loading(covariance, spec.total_direction * ~isolated)
        # The missing cells still lie at the mean, so take the spread of the present ones.
        added = np.square(np.atleast_2d(total_loading)).sum(axis=0)
        spread = np.sqrt((covariance.variance + added) * (1 - restored) / (1 - missing))
        frozen = Frozen(spread, isolated, missing, total_loading)
    return Moments(
        covariance.plus_outer(frozen.total_loading),
        coefficients,
        frozen,
        float(-restored @ np.log(conditional)),
        sums.weight,
        sums.loss / sums.weight,
        sums.down_weighted / sums.weight,
        sums.unsettled,
        sums.outliers,
        np.sqrt(sums.steps / sums.weight),
        together,
        left_out,
        np.empty((0, m)),
    )


def corrected(spec: CovarianceSpec, moments: Moments, is_first: bool) -> Moments:
    """Take the hidden factors out of S, and after a first pass settle how much noise can go."""
    if spec.n_factors:
        isolated = moments.frozen.isolated
        values, vectors = top_factors(moments.covariance.whole, spec.n_factors, isolated)
        loadings = loadings_of(values, vectors, int(np.sum(~isolated)))
        moments = without_factors(moments, loadings, is_first)
    return with_noise_settled(spec, moments) if is_first else moments


def with_noise_settled(spec: CovarianceSpec, moments: Moments) -> Moments:
    shares = spec.noise_shares * ~moments.frozen.isolated
    if not shares.any():
        return moments
    n = moments.weight * spec.rows_per_weight
    room = room_for_noise(moments.complete, shares, n, np.flatnonzero(~moments.frozen.isolated))
    shares = shares * min(1.0, room)
    return replace(moments, frozen=replace(moments.frozen, noise_shares=shares))


def without_factors(moments: Moments, loadings: np.ndarray, is_first: bool = True) -> Moments:
    """`loadings` are on the scale of a correlation."""
    in_units, frozen = loadings * moments.spread, moments.frozen
    if is_first:
        frozen = replace(
            frozen, spread=frozen.spread * np.sqrt(1 - np.square(loadings).sum(axis=0))
        )
    covariance = moments.covariance.whole.plus_outer(in_units, -1.0)
    return replace(moments, covariance=covariance, loadings=in_units, frozen=frozen)


def with_filled_variance(
    moments: Moments, shares: np.ndarray, precision: sparse.csr_array
) -> Moments:
    """Add the conditional covariance of the filled cells, to first order in W's edges, as EM does.

    `shares` of each coordinate's cells were filled, in a pass made at `precision`.
    """
    conditional, S = 1 / precision.diagonal(), moments.covariance.whole.read_among()
    unrestored = shares - restored_share(moments.frozen.missing_share)
    filled = sparse.diags_array(shares * conditional)
    covariance = S.plus(-(filled @ precision @ filled)).with_variance(
        S.variance + unrestored * conditional
    )
    entropy = moments.entropy - unrestored @ (np.log(conditional) + 1)
    return replace(moments, covariance=covariance, entropy=float(entropy))


def residual_products(halves: list[np.ndarray], coefficients: np.ndarray, n: float) -> np.ndarray:
    """RᵀR/n for R = Ξ − M⁰ − XB, with any B, from one or two `Sums.half`."""
    cross, square = _design_products(halves, coefficients.shape[1])
    explained = np.ascontiguousarray((2 * cross - square @ coefficients).T) @ coefficients
    half, earlier, *_ = map(read_only, (*halves, np.zeros((0, 0))))
    _symmetric_difference(half, earlier, explained, 1 / n)
    return explained


def _cut_off(covariance: Dense | Unformed, isolated: np.ndarray) -> None:
    """Give these coordinates no covariance, in place."""
    covariance.left[:, isolated] = covariance.right[:, isolated] = 0.0
    if isinstance(covariance, Unformed):
        covariance.weight[isolated] = 0.0
    else:
        covariance.entries[isolated], covariance.entries[:, isolated] = 0.0, 0.0


def _total_loading(covariance: Whole, direction: np.ndarray) -> np.ndarray:
    """The u for which S + uuᵀ gives back the variance that regressing on the row total took.

    The total is made of these very columns, so given it they must sum to about a constant, and
    even independent counts would be linked negatively. Where the standardised columns vary less
    than independent ones along that sum, they are topped up to it.
    """
    if direction.ndim > 1:  # a row for each type of feature
        return np.array([_total_loading(covariance, each) for each in direction])
    if not direction.any():
        return direction
    direction, spread = direction / np.linalg.norm(direction), np.sqrt(covariance.variance)
    variance = (direction / spread) @ covariance.read_product(direction / spread)
    return np.sqrt(max(1 - variance, 0.0)) * direction * spread


def _design_products(halves: list[np.ndarray], m: int) -> tuple[np.ndarray, np.ndarray]:
    """XᵀZ and XᵀX."""
    rows = np.sum([half[m:] + half[:, m:].T for half in halves], axis=0)
    return rows[:, :m], rows[:, m:]


def _isolate_absent_levels(
    covariance: np.ndarray, owners: np.ndarray, isolated: np.ndarray
) -> None:
    """A level that a replicate lacks leaves its variable's coordinates linearly dependent."""
    for owner in np.flatnonzero(np.bincount(owners) > 1):
        kept: list[int] = []
        for k in np.flatnonzero((owners == owner) & ~isolated).tolist():
            block = covariance[np.ix_([*kept, k], [*kept, k])]
            spread = np.sqrt(block.diagonal())
            if np.linalg.eigvalsh(block / spread / spread[:, None])[0] > 1e-7:
                kept.append(k)
            else:
                isolated[k] = True


@lean_kernel
def _symmetric_difference(
    half: np.ndarray, earlier: np.ndarray, out: np.ndarray, by: float
) -> None:
    """out = (H + Hᵀ)·by for H = half + earlier − out/2, in tiles that make the transpose cheap."""
    m = len(out)
    for top in range(0, m, _TILE):
        for left in range(top, m, _TILE):
            for j in range(top, min(top + _TILE, m)):
                for k in range(max(left, j), min(left + _TILE, m)):
                    gram = half[j, k] + half[k, j]
                    if len(earlier):
                        gram += earlier[j, k] + earlier[k, j]
                    out[j, k] = out[k, j] = (gram - 0.5 * (out[j, k] + out[k, j])) * by
