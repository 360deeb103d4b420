"""Learn a word graph from raw text: the docstrings of Python's standard library.

Usage: python examples/demo.py [OUT]

It leaves them in posts.jsonl beside OUT, for the tutorial.
"""

import ast
import json
import sys
import sysconfig
import tokenize
import warnings
from collections.abc import Iterator
from pathlib import Path

import iggl_dask as ig

SKIPPED_FOLDERS = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3"}
KINDS = {ast.ClassDef: "class", ast.FunctionDef: "function"}


def docstrings() -> Iterator[dict[str, str]]:
    library = Path(sysconfig.get_path("stdlib"))
    for path in sorted(library.rglob("*.py")):
        if SKIPPED_FOLDERS.isdisjoint((within := path.relative_to(library)).parts):
            with tokenize.open(path) as source, warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source.read())
            for node in ast.walk(tree):
                if type(node) in KINDS and (body := ast.get_docstring(node)):
                    yield {"id": f"{within}:{node.lineno}", "kind": KINDS[type(node)], "body": body}


def main(out: Path) -> None:
    posts = out.with_name("posts.jsonl")
    posts.parent.mkdir(parents=True, exist_ok=True)
    posts.write_text("".join(json.dumps(each) + "\n" for each in docstrings()))
    print(f"Fitting {posts}. The first run also compiles the kernels, for about a minute.")
    graph = ig.fit(posts, text="body")
    graph.save(out, overwrite=True)
    print(f"{graph.summary()}\n\nOpen {out / 'report.html'} to explore the graph.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo"))
