"""How large a correlation two unrelated columns reach by chance.

Between rare or heavy-tailed columns it is far from normal: one shared row can make a large
correlation. So each pair gets a Poisson tail with the variance and the skewness of its own sum of
products, which follow from each column's moments among like rows. A *level* is the normal z with
the same tail probability. docs/method.md has the formulas.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from iggl_dask._jit import lean_kernel, read_only
from iggl_dask._sizes import Weighed
from iggl_dask.covariance.candidates import places_in
from iggl_dask.losses.vector_math import prefetch_row
from iggl_dask.passes.profile import Profile
from iggl_dask.passes.ranges import Tails

_NEWTON_STEPS = 6  # from Bennett's bound, these reach the root to six digits
_BOUNDED = 6  # a correlation cannot pass 1, which takes this over n from its kurtosis
_LOOK_AHEAD = 4  # pairs
_TABLE, _TABLE_STEP, _TABLE_MARGIN = 2**13, 0.125, 0.999  # of `tails`, by skewness times level
_RARE = 0.15  # a skewness: that of two 0/1 columns which share about 40 rows by chance
_NEARLY_NORMAL = 1e-4  # below this, the Poisson formulas lose their digits


class SampleSize(NamedTuple):
    """What the rows are worth as independent observations."""

    n: float
    lumpiness: tuple[float, float]  # by which uneven weights multiply a sum's skewness and kurtosis
    group_size: float  # of the average row's group, out of n; 0 without groups

    @classmethod
    def of(cls, powers: np.ndarray, group_weights: np.ndarray, are_repeats: bool) -> "SampleSize":
        """`powers` holds Σw to Σw⁴. The copies of a row lie in one group, and add nothing there."""
        total, squares, cubes, fourths = powers
        if are_repeats and not len(group_weights):
            return cls(total, (1.0, 1.0), 0.0)
        lumpiness = cubes * total / squares**2, fourths * total**2 / squares**3
        return cls(total**2 / squares, lumpiness, group_weights @ group_weights / squares)


@dataclass(frozen=True)
class Grouped:
    """How many times larger errors are, where correlations differ between groups of rows."""

    listed: sparse.csr_array  # for the pairs that a jackknife has measured
    others: np.ndarray  # any other pair has the larger of its two columns'
    degrees: float  # of freedom

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        places = places_in(self.listed, rows, columns)
        others = np.maximum(self.others[rows], self.others[columns])
        return np.where(places < 0, others, self.listed.data[places])

    def as_normal(self, t: Any) -> Any:
        """The z with the tail of Student's t, by Wallace's approximation."""
        return self._shrinkage * np.sqrt(self.degrees * np.log1p(t**2 / self.degrees))

    def as_student(self, z: Any) -> Any:
        exponent = np.minimum((z / self._shrinkage) ** 2 / self.degrees, 50)
        return np.sqrt(self.degrees * np.expm1(exponent))

    @property
    def _shrinkage(self) -> float:
        return (8 * self.degrees + 1) / (8 * self.degrees + 3)


@dataclass(frozen=True)
class Chance(Weighed):
    """The null distribution of every pair's correlation."""

    n: float
    cumulants: np.ndarray  # coordinates × (2nd, 3rd, 4th) × strata, each times √(stratum's share)
    clustering: np.ndarray  # groups add the product of a pair's two entries to its variance
    informed: np.ndarray  # the share of each coordinate's cells that are not filled in
    together: sparse.csr_array | None = None  # for some pairs, the share with both cells filled
    n_fillings: float = math.inf  # passes so far; each takes a filled S part of the way
    grouped: Grouped | None = None

    def among(self, members: np.ndarray) -> "Chance":
        cumulants, clustering = self.cumulants[members], self.clustering[members]
        return Chance(self.n, cumulants, clustering, self.informed[members], None, self.n_fillings)

    def followed_by(self, other: "Chance") -> "Chance":
        """For two that `among` gave."""
        return replace(
            self,
            cumulants=np.concatenate([self.cumulants, other.cumulants]),
            clustering=np.append(self.clustering, other.clustering),
            informed=np.append(self.informed, other.informed),
        )

    def unfilled(self) -> "Chance":
        """The same for absent pairs, since no cell was filled in by their edge."""
        return replace(self, n_fillings=1)

    def null(
        self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray, dispersion: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviation of each pair's correlation, and the skewness of its tail.

        `dispersion` multiplies the first.
        """
        # Filled cells and groups of like rows both leave a pair fewer rows than n.
        informed, out = self._overlap(rows, columns), np.empty((2, len(rows)))
        ends = read_only(rows, np.intp), read_only(columns, np.intp)
        _null(*map(read_only, (self.cumulants, self.clustering, signs)), *ends, 1 / self.n, out)
        reached, root = 1 - (1 - informed) ** self.n_fillings, (self.n * informed) ** -0.5
        if self.grouped:
            dispersion = dispersion * self.grouped.at(rows, columns)
        return dispersion * reached * root * out[0], root * out[1]

    @cached_property
    def _has_gaps(self) -> bool:
        return self.together is not None or bool((self.informed < 1).any())

    @cached_property
    def own_skewness(self) -> np.ndarray:
        """Of each column's pair with another like it."""
        everyone = np.arange(len(self.informed))
        return self.null(everyone, everyone, np.ones(len(everyone)))[1]

    def are_rare(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Whether each pair rests on few rows, so that its tail is long."""
        return self.own_skewness[rows] * self.own_skewness[columns] > _RARE**2

    def errors_of_variances(self) -> np.ndarray:
        """Roughly the relative standard error of each variance: 1/√k for a word in k rows."""
        return np.minimum(np.sqrt(2 / self.n + self.own_skewness / math.sqrt(self.n)), 1.0)

    def _overlap(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        """The share of rows that keep both cells; if not counted, as for independent gaps."""
        if not self._has_gaps:
            return 1.0
        first, second = self.informed[rows], self.informed[columns]
        if self.together is None or not len(rows):
            return first * second
        # The shift tells a counted zero from an absent entry.
        shifted = sparse.csr_array(
            (self.together.data + 1, self.together.indices, self.together.indptr),
            self.together.shape,
        )
        both = shifted[rows, columns] - 1
        return np.where(both < 0, first * second, np.maximum(first + second - 1 + both, 1 / self.n))

    def levels(
        self, rows: np.ndarray, columns: np.ndarray, correlations: np.ndarray, dispersion: Any = 1.0
    ) -> np.ndarray:
        """The level that each pair reaches with this correlation."""
        deviation, skewness = self.null(rows, columns, correlations, dispersion)
        z = np.abs(correlations) / deviation
        x = np.maximum(skewness * z, _NEARLY_NORMAL)
        levels = z * np.sqrt(2 * _poisson_rate(x)) / x
        if self.grouped:  # a rare pair's error is mostly known without the jackknife
            return np.where(self.are_rare(rows, columns), levels, self.grouped.as_normal(levels))
        return levels

    def needed(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        signs: np.ndarray,
        level: Any,
        dispersion: Any = 1.0,
    ) -> np.ndarray:
        """The size of the correlation with which each pair reaches `level`."""
        deviation, skewness = self.null(rows, columns, signs, dispersion)
        if self.grouped:
            level = np.where(self.are_rare(rows, columns), level, self.grouped.as_student(level))
        return deviation * level * _lengthening(skewness * level)

    def tails(self, level: float, judged: np.ndarray, *ranges: np.ndarray) -> Tails:
        """Just under what is `needed` by the pairs of two ranges of columns, if both are judged.

        It leaves out kurtosis and groups, which only raise that.
        """
        mine, theirs = (self.cumulants[each, :2] for each in ranges)
        mine[~judged[ranges[0]]] = theirs[~judged[ranges[1]]] = 0.0
        unit = level / math.sqrt(self.n)
        multiples = _TABLE_MARGIN * unit * _lengthening(_TABLE_STEP * np.arange(_TABLE))
        return Tails.of((mine, theirs), 1 / self.n, multiples, unit / _TABLE_STEP)


def chance_from(
    profile: Profile,
    n_strata: int,
    coefficients: np.ndarray,
    variance: np.ndarray,
    size: SampleSize,
) -> Chance:
    """`variance` is the diagonal of S."""
    n, lumpiness, group_size = size
    weight, design = profile.design[0], profile.design[1:]
    strata, total = np.flatnonzero(weight[:n_strata] > 0), weight[:n_strata].sum()
    share, cumulants = weight[strata] / total, np.empty((len(variance), 3, len(strata)))
    means, factors = design[:, strata] / weight[strata], np.sqrt(np.outer([1, *lumpiness], share))
    given = profile.powers, coefficients.T @ means, weight[strata], factors
    _standard_cumulants(*map(read_only, given), strata, cumulants)
    clustering = np.zeros(len(variance))
    if group_size > 1:
        # Groups are independent, so a bucket's sum has the variance of its groups' sums together.
        fitted = coefficients.T @ design[:, n_strata:]
        squares = np.square(profile.powers[:, n_strata:, 0] - fitted).sum(axis=1)
        growth = squares * n / total**2 / variance
        clustering = np.clip(growth - 1, 0, group_size - 1) / math.sqrt(group_size - 1)
    return Chance(max(n - len(coefficients), 1.0), cumulants, clustering, np.ones(len(variance)))


@lean_kernel
def _standard_cumulants(
    powers: np.ndarray, means: np.ndarray, weights: np.ndarray, factors: np.ndarray,
    strata: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """About the fitted means in each stratum, for columns of unit variance, times `factors`."""
    for k in range(len(out)):
        unit = 0.0
        for s in range(len(strata)):
            sums, mean, by = powers[k, strata[s]], means[k, s], 1 / weights[s]
            p1, p2, p3, p4 = sums[0] * by, sums[1] * by, sums[2] * by, sums[3] * by
            out[k, 0, s] = second = max(p2 - mean * (2 * p1 - mean), 0.0)
            out[k, 1, s] = p3 - mean * (3 * p2 - mean * (3 * p1 - mean))
            fourth = p4 - mean * (4 * p3 - mean * (6 * p2 - mean * (4 * p1 - mean)))
            out[k, 2, s] = fourth - 3 * second * second
            unit += second * factors[0, s] * factors[0, s]
        by = 1 / unit if unit > 0 else 0.0
        for s in range(len(strata)):
            out[k, 0, s] = (out[k, 0, s] * by if unit > 0 else 1.0) * factors[0, s]
            out[k, 1, s] *= by * math.sqrt(by) * factors[1, s]
            out[k, 2, s] *= by * by * factors[2, s]


def level_of_one_in(n_pairs: int) -> float:
    """The level that one of so many pairs passes by chance."""
    return float(-special.ndtri(0.5 / n_pairs))


def _lengthening(skewness_times_level: np.ndarray) -> np.ndarray:
    """How many times further out than a normal tail a Poisson's reaches a level."""
    target = np.maximum(skewness_times_level, _NEARLY_NORMAL)
    x = target + target**2 / 6
    for _ in range(_NEWTON_STEPS):
        x -= (_poisson_rate(x) - target**2 / 2) / np.log1p(x)
    return x / target


def _poisson_rate(x: np.ndarray) -> np.ndarray:
    """How fast, for a unit of its mean, a Poisson's chance falls of exceeding it 1 + x times."""
    return (1 + x) * np.log1p(x) - x


@lean_kernel
def _null(
    cumulants: np.ndarray, clustering: np.ndarray, signs: np.ndarray, rows: np.ndarray,
    columns: np.ndarray, least_variance: float, out: np.ndarray,
) -> None:  # fmt: skip
    """The deviation and the skewness of `Chance.null`, for a single row."""
    for pair in range(len(rows)):
        ahead = min(pair + _LOOK_AHEAD, len(rows) - 1)
        prefetch_row(cumulants, rows[ahead])
        prefetch_row(cumulants, columns[ahead])
        j, k, variance, third, fourth = np.uintp(rows[pair]), np.uintp(columns[pair]), 0.0, 0.0, 0.0
        for stratum in range(cumulants.shape[2]):
            variance += cumulants[j, 0, stratum] * cumulants[k, 0, stratum]
            third += cumulants[j, 1, stratum] * cumulants[k, 1, stratum]
            fourth += cumulants[j, 2, stratum] * cumulants[k, 2, stratum]
        variance = max(variance, least_variance)
        deviation, growth = np.sqrt(variance), np.sqrt(1 + clustering[j] * clustering[k] / variance)
        skewness = np.sign(signs[pair]) * third / (variance * deviation)
        # A Poisson's kurtosis is its skewness squared. Any more makes both tails longer.
        longer = np.sqrt(max(fourth / variance**2 - _BOUNDED, 0.0)) - abs(skewness)
        out[0, pair], out[1, pair] = (
            deviation * growth,
            max(skewness + max(longer, 0.0), 0.0) * growth,
        )
