"""The marginal pass: weighted moments of each variable, and a sample of rows for robust fits."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from iggl_dask._sizes import Weighed
from iggl_dask.data.source import Piece
from iggl_dask.design.columns import MAX_LEVELS
from iggl_dask.design.layout import (
    ModelRows,
    RowLayout,
    as_dense,
    cells_of,
    column_powers,
    is_constant,
    with_cells,
)
from iggl_dask.design.resampling import Draw
from iggl_dask.engine.engine import Engine
from iggl_dask.engine.stages import Form
from iggl_dask.losses.base import Columns, Sample

_SAMPLE_CELLS = 10_000_000  # 80 MB, which go to the client
_SAMPLE_ROWS = (2_000, 50_000)  # a location's error is then from 2% to 0.5% of a scale


@dataclass(frozen=True)
class MarginalSpec:
    """What to gather. Columns are positions among the variables."""

    n_rows: int
    centre: np.ndarray
    sampled: np.ndarray
    categorical: np.ndarray
    has_groups: bool


class ColumnPowers(NamedTuple):
    """Sums over each variable's present cells, under one weighting w of the rows."""

    weight: np.ndarray  # Σw
    total: np.ndarray  # Σw·(y − centre)
    squares: np.ndarray  # Σw·(y − centre)²


class _SampledRows(NamedTuple):
    values: np.ndarray  # sampled variables × rows
    weights: np.ndarray
    design: np.ndarray  # terms × rows


@dataclass
class MarginalSums(Weighed):
    """The marginal pass's result for some rows."""

    powers: np.ndarray  # `column_powers` under the weights w, w·e and w·e², for e = exp(offset)
    nonzero: np.ndarray  # the weight of the rows in which each variable is not zero
    n_rows: int
    n_fractional: int  # rows whose weight is not a whole number
    left_out: np.ndarray  # counts of rows, by `REASONS`
    weight_powers: np.ndarray  # Σw to Σw⁴
    lows: np.ndarray  # of the design's terms, then the offset
    highs: np.ndarray
    term_sums: np.ndarray
    groups: np.ndarray  # their sorted values, and under them the weight of each
    levels: list[Counter[float]]
    samples: list[_SampledRows]

    @classmethod
    def total(cls, parts: Sequence["MarginalSums"]) -> "MarginalSums":
        group_values = np.concatenate([part.group_values for part in parts])
        group_weights = np.concatenate([part.group_weights for part in parts])
        levels_by_variable = zip(*(part.levels for part in parts), strict=True)
        return cls(
            powers=np.sum([part.powers for part in parts], axis=0),
            nonzero=np.sum([part.nonzero for part in parts], axis=0),
            n_rows=sum(part.n_rows for part in parts),
            n_fractional=sum(part.n_fractional for part in parts),
            left_out=np.sum([part.left_out for part in parts], axis=0),
            weight_powers=np.sum([part.weight_powers for part in parts], axis=0),
            lows=np.min([part.lows for part in parts], axis=0),
            highs=np.max([part.highs for part in parts], axis=0),
            term_sums=np.sum([part.term_sums for part in parts], axis=0),
            groups=_by_value(group_values, group_weights),
            levels=[_merged(counters) for counters in levels_by_variable],
            samples=[sample for part in parts for sample in part.samples],
        )

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"levels": [list(counts.items()) for counts in self.levels]}

    @classmethod
    def from_record(cls, fields: dict[str, Any]) -> "MarginalSums":
        levels = [Counter(dict(pairs)) for pairs in fields["levels"]]
        samples = [_SampledRows(*sample) for sample in fields["samples"]]
        return replace(cls(**fields), levels=levels, samples=samples)

    @property
    def plain_powers(self) -> ColumnPowers:
        """Under the rows' own weights, whatever the offset."""
        return ColumnPowers(*self.powers[0])

    @property
    def is_constant(self) -> np.ndarray:
        """Whether each variable has under two values."""
        return is_constant(np.array(self.plain_powers))

    @property
    def weight(self) -> np.float64:
        """Σw."""
        return np.float64(self.weight_powers[0])

    @property
    def squared_weight(self) -> np.float64:
        """Σw²."""
        return np.float64(self.weight_powers[1])

    @property
    def n_terms(self) -> int:
        """Of the design, before it gains any powers of the offset."""
        return len(self.lows) - 1

    @property
    def design_sums(self) -> np.ndarray:
        return self.term_sums[: self.n_terms]

    @property
    def design_ranges(self) -> np.ndarray:
        return self.highs[: self.n_terms] - self.lows[: self.n_terms]  # type: ignore[no-any-return]

    @property
    def lowest_offset(self) -> np.float64:
        return np.float64(self.lows[-1])

    @property
    def highest_offset(self) -> np.float64:
        return np.float64(self.highs[-1])

    @property
    def group_values(self) -> np.ndarray:
        return self.groups[0]  # type: ignore[no-any-return]

    @property
    def group_weights(self) -> np.ndarray:
        return self.groups[1]  # type: ignore[no-any-return]

    @property
    def n_groups(self) -> int:
        return len(self.group_values)


def read_marginals(
    engine: Engine, step: str, layout: RowLayout, wanted: MarginalSpec
) -> MarginalSums:
    def read() -> MarginalSums:
        n_runs = engine.n_runs(72 * len(wanted.centre))
        total = engine.reduce("marginals", gather, MarginalSums.total, n_runs, layout, wanted)
        return engine.compute(step, [total])[0]  # type: ignore[no-any-return]

    form = Form(MarginalSums.to_record, MarginalSums.from_record)
    return engine.stages.remembered("marginals", (layout, wanted), read, form)


def gather(pieces: Iterable[Piece], layout: RowLayout, wanted: MarginalSpec) -> MarginalSums:
    result: list[MarginalSums] = []
    for piece in pieces:
        result = [MarginalSums.total([*result, _gather_rows(layout.rows(piece), wanted)])]
    return result[0]


def _gather_rows(rows: ModelRows, wanted: MarginalSpec) -> MarginalSums:
    weights = rows.weights
    terms = np.vstack([rows.design, rows.offset])
    with np.errstate(over="ignore", invalid="ignore"):  # an offset that is too large is refused
        exposures = weights * np.exp(np.outer([0, 1, 2], rows.offset))
        powers = column_powers(rows.values, wanted.centre, exposures)
    levels = []
    for cells in as_dense(rows.values[:, wanted.categorical]).T:
        present = ~np.isnan(cells)
        values, totals = _by_value(cells[present], weights[present])
        levels.append(Counter(dict(zip(values.tolist(), totals.tolist(), strict=True))))
    samples = []
    if len(wanted.sampled):
        size = np.clip(_SAMPLE_CELLS // len(wanted.sampled), *_SAMPLE_ROWS)
        draw = Draw("marginal", 0, 0, high=size / wanted.n_rows)
        drawn = np.flatnonzero(draw.weights(rows.positions, wanted.n_rows))
        values = as_dense(rows.values[drawn][:, wanted.sampled])
        if len(rows.known):
            values = values - rows.known[drawn][:, wanted.sampled]
        values = np.ascontiguousarray(values.T)
        samples.append(_SampledRows(values, weights[drawn], rows.design[:, drawn]))
    return MarginalSums(
        powers=powers,
        nonzero=_nonzero(rows, wanted),
        n_rows=len(weights),
        n_fractional=int(np.sum(weights != np.round(weights))),
        left_out=rows.left_out,
        weight_powers=np.cumprod([weights] * 4, axis=0).sum(axis=1),
        lows=terms.min(axis=1, initial=np.inf),
        highs=terms.max(axis=1, initial=-np.inf),
        term_sums=terms @ weights,
        groups=_by_value(rows.units, weights) if wanted.has_groups else np.empty((2, 0)),
        levels=levels,
        samples=samples,
    )


def _nonzero(rows: ModelRows, wanted: MarginalSpec) -> np.ndarray:
    """Only a column with a centre of 0 can hold zeros, and a level's code is no amount."""
    result = np.full(len(wanted.centre), rows.weights.sum())
    counted = wanted.centre == 0
    counted[wanted.categorical] = False
    if counted.any():
        marks = with_cells(rows.values, (cells_of(rows.values) != 0).astype(float))
        result[counted] = (rows.weights @ marks)[counted]
    return result


def with_moments(
    columns: Columns,
    gathered: MarginalSums,
    wanted: MarginalSpec,
    layout: RowLayout,
    filled: np.ndarray,
) -> Columns:
    """Complete the columns. `filled` is the share of each that is not zero."""
    powers = np.where(layout.takes_offset, gathered.powers, gathered.plain_powers)
    plain, exposed, twice_exposed = (ColumnPowers(*weighting) for weighting in powers)
    weight, total, squares = plain
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = wanted.centre + total / weight
        variance = squares / weight - (total / weight) ** 2
        moments = {
            "weight": weight,
            "mean": mean,
            "variance": variance,
            "nonzero_rms": np.sqrt(squares / weight / filled),
            "exposure": exposed.weight / weight,
            "exposure_squared": twice_exposed.weight / weight,
            "exposure_cross": (exposed.total + wanted.centre * exposed.weight) / weight,
        }
    shares = np.full(len(weight), None)
    samples = np.full(len(weight), None)
    for k, levels in zip(wanted.categorical, gathered.levels, strict=True):
        shares[k] = {level: count / weight[k] for level, count in levels.items()}
    if gathered.samples:
        values = np.concatenate([sample.values for sample in gathered.samples], axis=1)
        weights = np.concatenate([sample.weights for sample in gathered.samples])
        design = np.concatenate([sample.design for sample in gathered.samples], axis=1)
        design = layout.standardised(design).T
        for k, y in zip(wanted.sampled, values, strict=True):
            present = ~np.isnan(y) if np.isnan(y).any() else slice(None)
            samples[k] = Sample(y[present], weights[present], design[present])
    return replace(columns, **moments, shares=shares, sample=samples)


def _by_value(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The distinct values in order, and the total weight of each."""
    distinct, codes = np.unique(values, return_inverse=True)
    return np.array([distinct, np.bincount(codes, weights, len(distinct))])


def _merged(counters: Sequence[Counter[float]]) -> Counter[float]:
    """Add them up, keeping just enough levels to show that there are too many."""
    total = sum(counters, Counter[float]())
    return total if len(total) <= MAX_LEVELS else Counter(dict(total.most_common(MAX_LEVELS + 1)))
