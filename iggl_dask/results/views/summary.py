"""A result in words. The terminal, the notebook and the report share these facts."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from iggl_dask.options import OPTIONS
from iggl_dask.results.base import ResultData
from iggl_dask.results.comparison import ComparisonData
from iggl_dask.results.graph import GraphData
from iggl_dask.results.path import PathData
from iggl_dask.results.stability import StudyData
from iggl_dask.results.views.highlights import by_support, themes_of

_FEW_NAMES = 6
_TOP_EDGES, _TOP_THEMES = 10, 12
_NAME_WIDTH = 30
_CRITERIA = {"pic": "PIC", "ebic": "EBIC", "cv": "cross-validation", "stars": "StARS"}
_RESAMPLES = {"bootstrap": "bootstrap", "subsample": "subsampling", "case_drop": "case dropping"}
# Notes are stored as sentences, so those on what was left out are known by their words.
_LEFT_OUT = re.compile(
    r"^(Left out|Kept [\d,]+ of|Passed over|Cleaning found|Not comparable)|were not counted again|"
    r"They were dropped|(is not a variable|are not data|are not variables|(are|were) not read)[;:,]"
)
_LEFT_OUT_ALREADY = re.compile("^Left out ")
_OF_WHAT = "The edges are of "
_LOOK = "Look at the graph: save(folder) writes report.html there, as the commands do."
_ASK = "Ask about a variable or an edge: neighbors(name) and rows_behind(a, b, data)."

Facts = list[tuple[str, str]]


class Account(NamedTuple):
    """In plain words first. The `details` may use the method's terms."""

    headline: str
    facts: Facts
    warnings: list[str]
    details: Facts
    next_steps: list[str]

    def text(self, *lists: list[str]) -> str:
        blocks = [[self.headline, *_aligned(self.facts)], *lists]
        blocks.append([f"Warning: {text}" for text in self.warnings])
        blocks.append(
            ["Next", *(f"  {step}" for step in self.next_steps)] if self.next_steps else []
        )
        blocks.append(["Details", *_aligned(self.details)] if self.details else [])
        return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)


def _aligned(rows: Facts) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"  {label:<{width}}  {text}" for label, text in rows]


def summary(result: ResultData) -> str:
    """A short account of the result, in plain text.

    It says what was read and left out, how the edges were chosen, what the graph is about, and what
    to do next. The method's own figures come last.
    """
    themes, edges, listed = top_themes(result), top_edges(result), []
    about = [f"  {title}  ({size:,})" for title, size in themes]
    heading = "Main communities, by their common and central members, with their sizes"
    if len(edges):
        listed = [edges_heading(result), *_edge_lines(edges)]
    return account_of(result).text([heading, *about] if about else [], listed)


def account_of(result: ResultData) -> Account:
    notes, warnings = messages(result)
    left_out = [
        ("Left out", _LEFT_OUT_ALREADY.sub("", note)) for note in filter(_LEFT_OUT.search, notes)
    ]
    facts = [("Read", _read(result)), *left_out, *_findings(result)]
    rest = []
    for note in notes:
        if note.startswith(_OF_WHAT):
            facts.append(("Edges of", note.removeprefix(_OF_WHAT)))
        elif not _LEFT_OUT.search(note):
            rest.append(("Note", note))
    return Account(headline(result), facts, warnings, _details(result) + rest, _next_steps(result))


def printable(text: str) -> str:
    """Escape what a terminal would obey or hide."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def criterion_name(select: str) -> str:
    return _CRITERIA.get(select, select)


def headline(result: ResultData) -> str:
    variables = counted(len(result._fit().names), "variable")
    if isinstance(result, StudyData):
        return f"Stability study: {variables}, {counted(len(result.stable_edges()), 'stable edge')}"
    edges = counted(len(result._table()), "edge")
    if isinstance(result, ComparisonData):
        changed = f"{len(result.changed_edges()):,} of {edges} changed"
        return f"Comparison of {len(result.groups)} groups: {variables}, {changed}"
    if isinstance(result, PathData):
        choice = "none chosen" if result.selected is None else f"{edges} in the chosen one"
        return f"Path of {counted(len(result), 'graph')}: {variables}, {choice}"
    return f"Graph: {variables}, {edges}"


def subject_of(result: ResultData) -> str:
    """The name of the data; of a list of shards, the first and the last."""
    paths = str((result._fit().settings | result.settings).get("data", "")).split(", ")
    names = [_last_part(path) for path in paths]
    return ", ".join(names if len(names) <= 2 else [names[0], "…", names[-1]])


def _last_part(path: str) -> str:
    """With a pattern, its folder too."""
    parts = path.rstrip("/").split("/")
    return "/".join(parts[-2:] if re.search(r"[*?]", parts[-1]) else parts[-1:])


def top_edges(result: ResultData) -> pd.DataFrame:
    if isinstance(result, ComparisonData):
        return result.changed_edges().head(_TOP_EDGES)
    return by_support(result, result._network()).head(_TOP_EDGES)


def edges_heading(result: ResultData) -> str:
    if isinstance(result, ComparisonData):
        groups = ", ".join(map(str, result.groups))
        return f"Surest changes, with their partial correlations in {groups}"
    kind = "Best-supported stable" if isinstance(result, StudyData) else "Best-supported"
    return f"{kind} edges, with their partial correlations"


def top_themes(result: ResultData) -> list[tuple[str, int]]:
    """The titles and sizes of the weightiest communities, if there are several."""
    themes = themes_of(result, result._network(), result._community)
    shown = [k for k in themes.order if themes.sizes[k] > 2][:_TOP_THEMES]
    return [(themes.titles[k], int(themes.sizes[k])) for k in shown] if len(shown) > 1 else []


def messages(result: ResultData) -> tuple[list[str], list[str]]:
    """The notes and the warnings of a result and of its main fit, each once."""
    fit = result if isinstance(result, ComparisonData) else result._fit()
    notes, warnings = result.notes + fit.notes, result.warnings + fit.warnings
    return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))


def _read(result: ResultData) -> str:
    fit, subject = result._fit(), subject_of(result)
    size = f"{counted(fit.n_rows, 'row')} and {counted(len(fit.names), 'variable')}"
    return f"{size}, from {subject}" if subject else size


def _findings(result: ResultData) -> Facts:
    fit = result._fit()
    if isinstance(result, ComparisonData):
        return _comparison(result)
    if isinstance(result, PathData) and result.selected is None:
        return [("Chosen", f"no point is eligible for {criterion_name(result.select)}")]
    rows = [("Edges", _edge_counts(fit)), ("Chosen", _how_chosen(result))]
    rows += [] if fit.converged else [("Fit", "NOT converged; the warnings say why")]
    rows += _factors(fit)
    return rows + _study(result) if isinstance(result, StudyData) else rows


def _next_steps(result: ResultData) -> list[str]:
    if not len(result._network()):
        return []
    steps = [_LOOK, _ASK]
    if isinstance(result, ComparisonData):
        return [_LOOK, "List every change: changed_edges(), or changed_edges.csv."]
    if isinstance(result, StudyData):
        return [*steps, "List the stable edges: stable_edges(), or stable_edges.csv."]
    return [*steps, "Check the edges on other rows: retest(data), or iggl retest."]


def _details(result: ResultData) -> Facts:
    fit = result._fit()
    rows = [("Losses", _losses(fit))]
    rows += [("Path", _grid(result))] if isinstance(result, PathData) else []
    if isinstance(result, ComparisonData) or getattr(result, "selected", 0) is None:
        return rows
    if fit.edge_tests is not None:
        rows.append(
            ("Lambda", f"{fit.lam:.4g} would give about as many edges, but these have no penalty")
        )
    state = "converged" if fit.converged else "NOT converged"
    gap = "" if np.isnan(fit.gap) else f", duality gap {fit.gap:.1e}"
    rows.append(("Fit", f"{state} after {counted(fit.n_passes, 'pass', 'passes')}{gap}"))
    if len(most := most_down_weighted(fit, 3)):
        share = fit.outlier_share
        worst = ", ".join(f"{name} ({part:.1%})" for name, part in most.items())
        rows.append(("Outliers", f"{share.mean():.2%} of cells down-weighted; most in {worst}"))
    return rows


def most_down_weighted(fit: GraphData, count: int) -> pd.Series:
    share = fit.outlier_share.astype(float)
    return share[share > 0].nlargest(count)


def _factors(fit: GraphData) -> Facts:
    """Each hidden factor by its strongest variables."""
    if fit.loadings is None:
        return []
    rows = []
    for number, (_, column) in enumerate(fit.loadings.items(), 1):
        strongest = column.iloc[np.argsort(-column.abs().to_numpy(), kind="stable")[:_FEW_NAMES]]
        names = ", ".join(f"{name} {loading:+.2f}" for name, loading in strongest.items())
        rows.append((f"Factor {number}", f"{(column**2).mean():.1%} of the variance; {names}"))
    return rows or [("Factors", "none was found")]


def _losses(fit: GraphData) -> str:
    sizes = Counter(fit.losses)
    if len(sizes) == 1:
        return f"{fit.losses[0]} for every column"
    parts = []
    for loss, size in sizes.most_common():
        names = (name for name, own in zip(fit.names, fit.losses, strict=True) if own == loss)
        parts.append(
            f"{loss} for {', '.join(names) if size <= _FEW_NAMES else f'{size:,} columns'}"
        )
    return "; ".join(parts)


def _how_chosen(result: ResultData) -> str:
    fit = result._fit()
    settings, penalty = fit.settings | result.settings, f"by a penalty of {fit.lam:.4g}"
    if isinstance(result, PathData):
        return f"{penalty}, chosen by {criterion_name(result.select)}"
    if fit.edge_tests is not None:
        fdr = settings.get("fdr", OPTIONS["fdr"].default)
        return f"by a test of each edge, which aims at no more than {100 * fdr:g}% false edges"
    if settings.get("lam") is not None:
        return f"{penalty}, as given"
    if settings.get("n_edges") is not None:
        return f"{penalty}, the nearest to {counted(settings['n_edges'], 'edge')}"
    if (tried := fit.selection) is not None and settings.get("select"):
        return (
            f"{penalty}, chosen by {criterion_name(settings['select'])} among {len(tried)} values"
        )
    return penalty


def _edge_counts(fit: GraphData) -> str:
    negative = int((fit.edges["partial_correlation"] < 0).sum())
    alone = len(fit.names) - len({*fit.edges["source"], *fit.edges["target"]})
    return (
        f"{fit.n_edges - negative:,} positive, {negative:,} negative; "
        f"{counted(alone, 'variable')} without an edge"
    )


def _grid(path: PathData) -> str:
    text = f"lambda from {path.lams[0]:.4g} to {path.lams[-1]:.4g}"
    failed = path.scores["error"].fillna("").astype(bool)
    unconverged = ~path.scores["converged"].astype(bool) & ~failed
    for points, state in ((failed, "failed"), (unconverged, "did not converge")):
        if points.any():
            text += f"; {counted(int(points.sum()), 'point')} {state}"
    return text


def _study(study: StudyData) -> Facts:
    replicates = f"{study.n_replicates:,} by {_RESAMPLES[study.resample]}"
    if len(study.lams) > 1:
        replicates += f", each at {len(study.lams)} values of lambda"
    stable = f"{len(study.stable_edges()):,} of the {counted(len(study.pairs), 'edge')} seen"
    rows = [
        ("Replicates", replicates),
        ("Stable", f"{stable}, at a frequency of {study.cutoff * 100:g}% or more"),
        ("Too close", _undecided(study)),
    ]
    if study.recurrence is not None:
        rows.append(("Recurrence", _recurrence(study)))
    if (bound := study.false_edge_bound()) is not None:
        shown = np.format_float_positional(bound, 3, fractional=False, trim="-")
        rows.append(("Bound", f"at most {shown} false stable edges are expected"))
    if (cs := study.cs_coefficient) is not None:
        text = f"{cs['edge']:.2f} for edge weights, {cs['strength']:.2f} for node strength"
        rows.append(("CS coefficient", text))
    for cause, times in Counter(study.failures.values()).most_common():
        rows.append(("Failed", f"{counted(times, 'replicate')}: {cause}"))
    return rows


def _undecided(study: StudyData) -> str:
    n_edges = study._n_undecided()
    if not n_edges:
        return "none: the replicates suffice to tell which edges reach that frequency"
    return (
        f"{counted(n_edges, 'edge')} too near that frequency to call with so many replicates; "
        "four times as many would leave about half"
    )


def _recurrence(study: StudyData) -> str:
    chances = study.stable_edges()["recurrence"].dropna()
    meaning = (
        "an edge's frequency is how often it survives resampling these rows, and its recurrence is "
        "the chance that a new sample of this size has it too"
    )
    if chances.empty:
        return meaning
    return f"{meaning}: {chances.mean():.0%} on average for the stable edges"


def _comparison(comparison: ComparisonData) -> Facts:
    rows = [
        ("Group", f"{label}: {counted(graph.n_rows, 'row')}, {counted(graph.n_edges, 'edge')}")
        for label, graph in comparison.graphs.items()
    ]
    changed, p_value = counted(len(comparison.changed_edges()), "edge"), comparison.p_value
    rows += [
        ("Changed", f"{changed}, at a false discovery rate of {comparison.fdr:g}"),
        ("Overall test", f"{_p(p_value)}, for no edge differing"),
    ]
    if comparison.frequencies is not None and comparison.strength_p_value is not None:
        each = ", ".join(f"{size:.3g} in {label}" for label, size in comparison.strengths.items())
        n_changed = int((comparison.frequencies["q_value"] <= comparison.fdr).sum())
        rows += [
            ("Strength", f"{each}; {_p(comparison.strength_p_value)}, for their being equal"),
            ("Frequencies", f"differ for {counted(n_changed, 'variable')}"),
        ]
    return rows


def _p(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value >= 1e-99 else "p < 1e-99"


def _edge_lines(edges: pd.DataFrame) -> list[str]:
    def ends(end: str) -> list[str]:
        levels = edges.get(f"{end}_level", [""] * len(edges))
        return [printable(f"{a}={b}" if b else a) for a, b in zip(edges[end], levels, strict=True)]

    pairs = list(map(" -- ".join, zip(ends("source"), ends("target"), strict=True)))
    width = min(max(map(len, pairs)), 2 * _NAME_WIDTH)
    lines = []
    sizes = edges.filter(regex="^partial_correlation").to_numpy()
    for pair, edge, own in zip(pairs, edges.itertuples(), sizes, strict=True):
        line = f"  {pair:<{width}}  {'  '.join(f'{size:+.3f}' for size in own)}"
        if "difference" in edges:
            line += f"  differ by {edge.difference:+.3f}"
        if "standard_error" in edges:
            line += f" ± {edge.standard_error:.3f}"
        if "frequency" in edges:
            line += f"  [{edge.lower:+.3f}, {edge.upper:+.3f}]  in {edge.frequency:.0%}"
        if getattr(edge, "recurrence", np.nan) >= 0:
            line += f"  recurs {edge.recurrence:.0%}"
        if edge.shared_rows >= 0:
            line += f"  {counted(int(edge.shared_rows), 'shared row')}"
        lines.append(line)
    return lines
