"""From the Gram matrix of [Ξ − M⁰, X] to the coefficients B and the covariance S."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iggl_dask._jit import kernel
from iggl_dask.data.layout import is_constant
from iggl_dask.errors import InputError
from iggl_dask.losses.sums import Sums
from iggl_dask.model.chain import Chain, Frozen
from iggl_dask.model.problem import Rules

_TILE = 64
_RESTORED_FROM_TO = (0.35, 0.6)


@dataclass(frozen=True)
class Moments:
    """One pass, reduced to what the solve needs."""

    covariance: np.ndarray
    coefficients: np.ndarray  # terms × coordinates
    isolated: np.ndarray  # these have unit variance and no covariance
    missing_share: np.ndarray
    closure: np.ndarray  # uuᵀ is part of the covariance
    entropy: float  # Σ `restored_share` · log w_kk, at the W of the pass
    weight: float
    loss: float  # for a unit of weight
    down_weighted: np.ndarray  # shares
    unsettled: int
    outliers: np.ndarray
    steps: np.ndarray  # root mean square

    def __sizeof__(self) -> int:
        return self.covariance.nbytes  # Dask weighs transfers and memory by this

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    def frozen(self) -> Frozen:
        """What a chain keeps of its first pass."""
        # The missing cells still lie at the mean, so take the spread of the present ones.
        share = self.missing_share
        spread = self.spread * np.sqrt((1 - restored_share(share)) / (1 - share))
        return Frozen(spread, self.isolated, share, self.closure)


def restored_share(missing_share: np.ndarray) -> np.ndarray:
    """The share of each coordinate's cells whose conditional variance 1/w_kk is added to S.

    A filled cell has no scatter about its conditional mean, so a mostly missing column collapses
    onto a neighbour, even one with which it shares no row. Restoring the variance, as mean-field EM
    does, prevents that. With fewer missing cells it ranks edges worse, so it is phased in.
    """
    return missing_share * np.interp(missing_share, _RESTORED_FROM_TO, (0.0, 1.0))


def moments_of(
    rules: Rules, sums: Sums, chain: Chain | None = None, first: Sums | None = None
) -> Moments:
    """Regress X out of the sums of the pass that `chain` asked for, or of a first pass.

    `first` completes sums that hold only changes.
    """
    m, half = len(rules.owners), sums.half
    if not sums.weight > 0:
        raise InputError("No row was drawn. There are too few rows or groups to resample.")
    earlier = np.zeros((0, 0)) if first is None else first.half
    cross, square = _design_products(half, m)
    if first is not None:
        cross, square = (
            a + b for a, b in zip((cross, square), _design_products(earlier, m), strict=True)
        )
    if not (np.isfinite(cross).all() and np.isfinite(half.diagonal()).all()):
        raise FloatingPointError("the latent values overflowed")
    coefficients = np.linalg.pinv(square, rtol=100 * rules.rounding, hermitian=True) @ cross
    covariance = _schur(half, earlier, cross, coefficients, 1.0 / sums.weight)
    if chain is not None and chain.frozen is not None:
        isolated, missing_share = chain.frozen.isolated, chain.frozen.missing_share
    else:
        raw = 2 * half.diagonal()[:m] / sums.weight
        isolated = rules.constant | (covariance.diagonal() <= 10 * rules.rounding * raw)
        missing_share = rules.missing_share
        if sums.powers.size:
            isolated |= is_constant(sums.powers)[rules.owners]
            missing_share = (1 - sums.powers[0] / sums.weight).round(12)[rules.owners]
        _isolate_absent_levels(covariance, rules.owners, isolated)
        missing_share = np.where(isolated, 0.0, missing_share)
    covariance[isolated], covariance[:, isolated] = 0.0, 0.0
    covariance[isolated, isolated] = 1.0
    restored = restored_share(missing_share)
    if chain is not None and chain.at is not None:
        conditional = 1 / chain.at.precision.diagonal()
    else:
        conditional = covariance.diagonal() / (1 - restored)
    covariance[np.diag_indices(m)] += restored * conditional
    frozen = chain.frozen if chain is not None else None
    closure = _closure(rules, covariance, isolated) if frozen is None else frozen.closure
    if closure.any():
        _add_outer(covariance, closure)
    return Moments(
        covariance,
        coefficients,
        isolated,
        missing_share,
        closure,
        float(-restored @ np.log(conditional)),
        sums.weight,
        sums.loss / sums.weight,
        sums.down_weighted / sums.weight,
        sums.unsettled,
        sums.outliers,
        np.sqrt(sums.steps / sums.weight),
    )


def residual_trace(sums: Sums, precision: sparse.csr_array, coefficients: np.ndarray) -> float:
    """tr(RᵀR·W) for R = Ξ − M⁰ − XB, with a B that was fitted elsewhere."""
    entries = precision.tocoo()
    cross, square = _design_products(sums.half, precision.shape[0])
    own = 2 * entries.data @ sums.half[entries.row, entries.col]
    return float(own + np.sum((square @ coefficients - 2 * cross).T * (precision @ coefficients.T)))


def _closure(rules: Rules, covariance: np.ndarray, isolated: np.ndarray) -> np.ndarray:
    """The u for which S + uuᵀ gives back the variance that regressing on the row total took.

    The total is made of these very columns, so given it they must sum to about a constant, and
    even independent counts would be linked negatively. Where the standardised columns vary less
    than independent ones along that sum, they are topped up to it.
    """
    direction, spread = rules.total_direction * ~isolated, np.sqrt(covariance.diagonal())
    if not direction.any():
        return direction
    direction /= np.linalg.norm(direction)
    variance = (direction / spread) @ covariance @ (direction / spread)
    return np.sqrt(max(1 - variance, 0.0)) * direction * spread


@kernel
def _add_outer(matrix: np.ndarray, vector: np.ndarray) -> None:
    for j in range(len(vector)):
        for k in range(len(vector)):
            matrix[j, k] += vector[j] * vector[k]


def _design_products(half: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """XᵀZ and XᵀX."""
    return half[m:, :m] + half[:m, m:].T, half[m:, m:] + half[m:, m:].T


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


def _schur(
    half: np.ndarray, earlier: np.ndarray, cross: np.ndarray, coefficients: np.ndarray, by: float
) -> np.ndarray:
    explained = np.ascontiguousarray(cross.T) @ coefficients
    _symmetric_difference(
        np.require(half, None, "W"), np.require(earlier, None, "W"), explained, by
    )
    return explained


@kernel
def _symmetric_difference(
    half: np.ndarray, earlier: np.ndarray, out: np.ndarray, by: float
) -> None:
    """out = (H + Hᵀ − out)·by for H = half + earlier, in tiles that make the transpose cheap."""
    m = len(out)
    for top in range(0, m, _TILE):
        for left in range(top, m, _TILE):
            for j in range(top, min(top + _TILE, m)):
                for k in range(max(left, j), min(left + _TILE, m)):
                    gram = half[j, k] + half[k, j]
                    if len(earlier):
                        gram += earlier[j, k] + earlier[k, j]
                    out[j, k] = out[k, j] = (gram - out[j, k]) * by
