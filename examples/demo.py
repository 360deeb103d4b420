"""Learn a word graph from the docstrings of Python's standard library.

Usage: python examples/demo.py [OUT]
"""

import ast
import re
import sys
import sysconfig
import tempfile
import tokenize
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from scipy import sparse

import iggl_dask as ig

SKIPPED_FOLDERS = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3"}
DOCUMENTED = ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef
STOP_WORDS = """about after all already also and another any are been before being between both but
    can cannot could does doesn don each either for from had has have how however instead into its
    just like may more most must not note one only other otherwise rather same see should since
    some such than that the their them then there these they this those two unless until use used
    uses using want was were what when where whether which while whose will with within without
    would you your"""


def docstrings() -> Iterator[str]:
    library = Path(sysconfig.get_path("stdlib"))
    for path in sorted(library.rglob("*.py")):
        if SKIPPED_FOLDERS.isdisjoint(path.relative_to(library).parts):
            with tokenize.open(path) as source, warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source.read())
            for node in ast.walk(tree):
                if isinstance(node, DOCUMENTED) and (text := ast.get_docstring(node)):
                    yield text


def count_words(texts: list[str]) -> tuple[sparse.coo_array, list[str]]:
    counts = [Counter(re.findall(r"\b[a-z]{3,}\b", text.lower())) for text in texts]
    words = sorted(set().union(*counts))
    column = {word: position for position, word in enumerate(words)}
    cells = [(n, row, column[word]) for row, each in enumerate(counts) for word, n in each.items()]
    values, rows, columns = zip(*cells, strict=True)
    return sparse.coo_array((values, (rows, columns)), shape=(len(texts), len(words))), words


def main(out: str) -> None:
    print("Counting words. The first run also compiles the kernels, for about half a minute.")
    counts, words = count_words(list(dict.fromkeys(docstrings())))
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/docstrings.zarr"
        ig.ingest(counts, store, vocabulary=words)
        graph = ig.fit(store, stop_words=STOP_WORDS.split(), top=600)
    graph.save(out, overwrite=True)
    print(f"{graph.summary()}\n\nOpen {Path(out, 'report.html')} to explore the graph.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "out/demo")
