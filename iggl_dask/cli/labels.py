"""The files that label variables in a report, and rows in a comparison."""

import csv

from iggl_dask.data.vocabulary import read_all_lines, read_word_list
from iggl_dask.errors import InputError


def read_labels(path: str) -> dict[str, str]:
    """Each line holds a variable's name and then its label, split by a comma, tab or semicolon."""
    lines = read_word_list(path)
    delimiter = max(",\t;", key=lambda mark: sum(mark in line for line in lines))
    labels = {}
    for number, cells in enumerate(csv.reader(lines, delimiter=delimiter), start=1):
        if len(cells) == 1:
            raise InputError(
                f"Line {number} of {path} holds only {cells[0]!r}. "
                "Give a variable's name and its label on each line, split by a comma."
            )
        if cells:
            labels[cells[0].strip()] = cells[1].strip()
    return labels


def read_groups(path: str) -> list[str | None]:
    """Each row's group. A blank line leaves its row out."""
    return [line or None for line in read_all_lines(path)]
