"""Run tables of accuracy over seeds, and print them in Markdown."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

import iggl_dask as ig

Measure = Callable[[int], list[float]]
Table = tuple[list[str], list[tuple[str, Measure]]]  # the headings, and the rows by title


def quietly(measure: Measure, seed: int) -> list[float]:
    with warnings.catch_warnings(action="ignore", category=ig.IgglWarning):
        return measure(seed)


def markdown(name: str, table: Table, seeds: range, each: Callable[..., Any]) -> Iterator[str]:
    headings, rows = table
    yield f"| {name}, {len(seeds)} seeds | {' | '.join(headings)} |"
    yield "|---" * (len(headings) + 1) + "|"
    for title, measure in rows:
        means = np.mean(list(each(partial(quietly, measure), seeds)), axis=0)
        cells = (f"{value:.3f}" if value < 10 else f"{value:,.0f}" for value in means)
        yield f"| {title} | {' | '.join(cells)} |"


def main(about: str, tables: dict[str, Table], need_real_data: set[str]) -> None:
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("--table", choices=tables, action="append", help="default: all")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    names = given.table or list(tables)
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    if "IGGL_DATA" not in os.environ and need_real_data & set(names):
        parser.error("set IGGL_DATA to the folder of real data, or choose other tables")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the seeds run side by side
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in names:
            for line in markdown(name, tables[name], seeds, pool.map):
                print(line, flush=True)
            print()
