"""Replicates as row weights, drawn from a counter so that chunks and workers do not matter."""

import math
from dataclasses import dataclass

import numpy as np

from iggl_dask._jit import inner_kernel, kernel

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(18)])
_STREAMS = (
    "bootstrap",
    "subsample",
    "train",
    "stars",
    "marginal",
    "batches",
    "thinning",
    "evening",
    "halves",
)
_FEISTEL_ROUNDS = 12  # a handful of rows are shuffled evenly only after many


@dataclass(frozen=True)
class Draw:
    """One weighting of the units, which are rows, groups of rows or batches.

    "bootstrap" gives each unit a Poisson(1) weight. The others shuffle the units and keep those
    ranked from `low` to `high` as shares of all, or with `invert` the rest.
    """

    stream: str
    seed: int
    replicate: int
    low: float = 0.0
    high: float = 1.0
    invert: bool = False

    def weights(self, units: np.ndarray, n_units: int) -> np.ndarray:
        key, units = key_of(self.stream, self.seed, self.replicate), units.astype(np.uint64)
        if self.stream == "bootstrap":
            return np.searchsorted(_POISSON_CDF, uniform(units, key)).astype(float)
        ranks = _shuffled(units, np.uint64(n_units), key)
        low, high = (math.floor(share * n_units + 1e-6) for share in (self.low, self.high))
        return (((ranks >= low) & (ranks < high)) != self.invert).astype(float)


@dataclass(frozen=True)
class Half:
    """Those units for which a coin falls one way. It needs no count of them."""

    seed: int
    number: int  # 0 or 1

    def has(self, units: np.ndarray) -> np.ndarray:
        bits = (units + 0.0).view(np.uint64)  # a group's value need not be whole
        return (uniform(bits, key_of("halves", self.seed)) < 0.5) == self.number  # type: ignore[no-any-return]


def key_of(stream: str, seed: int, replicate: int = 0) -> np.uint64:
    entropy = [int(seed), _STREAMS.index(stream), int(replicate)]
    return np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]  # type: ignore[no-any-return]


def batch_of(units: np.ndarray, n_units: int, seed: int, n_batches: int) -> np.ndarray:
    """Deal the shuffled units into batches in turn."""
    ranks = _shuffled(units.astype(np.uint64), np.uint64(n_units), key_of("batches", seed))
    return ranks % n_batches


@inner_kernel
def mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 output for counter `x`."""
    x = (x + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def uniform(units: np.ndarray, key: np.uint64) -> np.ndarray:
    out = np.empty(len(units))
    for i in range(len(units)):
        out[i] = (mix(mix(units[i]) ^ key) >> np.uint64(11)) * 2.0**-53
    return out


@kernel
def _shuffled(units: np.ndarray, n_units: np.uint64, key: np.uint64) -> np.ndarray:
    """A keyed permutation of 0 … n − 1: a Feistel network, repeated until it lands in range."""
    one, bits = np.uint64(1), np.uint64(2)
    while one << (bits + bits) < n_units:
        bits += one
    mask, out = (one << bits) - one, np.empty(len(units), np.int64)
    for i in range(len(units)):
        rank = units[i]
        while True:
            left, right = rank >> bits, rank & mask
            for turn in range(_FEISTEL_ROUNDS):
                left, right = (
                    right,
                    left ^ (mix(key ^ (right << np.uint64(4)) ^ np.uint64(turn)) & mask),
                )
            rank = (left << bits) | right
            if rank < n_units:
                break
        out[i] = rank
    return out
