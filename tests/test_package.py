import ast
import doctest
import graphlib
import inspect
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import iggl_dask as ig
from iggl_dask._jit import _edition
from iggl_dask.data.registry import READERS
from iggl_dask.options import FORMATS, OPTIONS, ReadOptions
from tests.samples import counts

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "iggl_dask"
# From the ground floor up. A room imports only from itself and from lower floors.
FLOORS = [
    {"_kernel_cache"},
    {"errors", "_jit", "_process", "_sizes", "_version"},
    {"options", "_small_matrices"},
    {"cholesky", "keywords", "losses"},
    {"data"},
    {"engine", "results"},
    {"design"},
    {"passes"},
    {"covariance"},
    {"glasso"},
    {"search", "planning"},
    {"fitting"},
    {"scanning"},
    {"selection"},
    {"api", "ingestion"},
    {"estimator", "metrics", "simulate"},
    {"compiling"},
    {"cli"},
    {"__init__", "__main__"},
]
MAY_USE_DASK_OR_ZARR = {"_sizes", "data", "engine", "results"}


def imports_by_module(package):
    """What each module imports anywhere in its text, in every subfolder."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }

    def resolved(name):
        return next((each for each in (name, f"{name}.__init__") if each in files), None)

    found = {}
    for module, path in files.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[module] |= {resolved(alias.name) or alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                home = resolved(node.module) or node.module
                found[module] |= {resolved(f"{node.module}.{a.name}") or home for a in node.names}
    return found


def upward_imports(imports):
    floor = {room: number for number, rooms in enumerate(FLOORS) for room in rooms}
    return [
        (module, name)
        for module, names in imports.items()
        for name in names & imports.keys()
        if (own := module.split(".")[1]) != (other := name.split(".")[1])
        and floor[other] >= floor[own]
    ]


def test_imports_point_downward_and_form_no_circle():
    imports = imports_by_module(PACKAGE)
    assert not upward_imports(imports)
    graphlib.TopologicalSorter(imports).prepare()
    for module, names in imports.items():
        if {name.split(".")[0] for name in names} & {"dask", "distributed", "zarr"}:
            assert module.split(".")[1] in MAY_USE_DASK_OR_ZARR


def test_that_guard_sees_into_subfolders_and_functions(tmp_path):
    deep = tmp_path / "iggl_dask" / "data" / "deep"
    deep.mkdir(parents=True)
    (deep / "low.py").write_text("def later():\n    from iggl_dask import api")
    (tmp_path / "iggl_dask" / "api.py").write_text("from iggl_dask.data.deep.low import later")
    imports = imports_by_module(tmp_path / "iggl_dask")
    assert upward_imports(imports) == [("iggl_dask.data.deep.low", "iggl_dask.api")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports).prepare()


def parsed(path):
    return ast.parse(path.read_text())


def test_every_folder_says_what_it_is_for():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert all(ast.get_docstring(parsed(folder / "__init__.py")) for folder in folders)


def test_a_kernel_in_any_folder_renews_the_cache(tmp_path):
    (kernel := tmp_path / "a" / "b" / "kernel.py").parent.mkdir(parents=True)
    editions = []
    for text in ("x = 1", "x = 2"):
        kernel.write_text(f"from iggl_dask._jit import kernel\n{text}")
        editions.append(_edition.__wrapped__(tmp_path))
    assert editions[0] != editions[1]


def test_every_format_has_registered_its_reader():
    assert ig.ingest and sorted(r.format for r in READERS if r.format) == sorted(
        set(FORMATS) - {"text"}
    )


@pytest.mark.parametrize("function", ["fit", "fit_path", "bootstrap", "ingest"])
def test_options_show_in_help_and_to_an_editor(function):
    names = set(vars(ReadOptions()) if function == "ingest" else OPTIONS)
    assert names <= set(inspect.signature(getattr(ig, function)).parameters)
    assert all(f"\n{name} : " in getattr(ig, function).__doc__ for name in names)


PUBLIC = [ig.fit, ig.fit_path, ig.bootstrap, ig.load, ig.ingest, ig.graphical_lasso, ig.IGGL]
PUBLIC += [ig.CustomLoss, *(getattr(ig.metrics, name) for name in ig.metrics.__all__)]
PUBLIC += [getattr(ig.simulate, name) for name in ig.simulate.__all__ if name.islower()]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_the_example_of_a_public_function_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(function)
    assert "Parameters\n----------" in text
    example = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_public_name_loads():
    assert all(getattr(ig, name) is not None for name in ig.__all__)


def test_the_wheel_runs_with_no_extras_and_nowhere_to_cache(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    # Root can write anywhere, so put a file where each cache folder would go.
    for folder in [path for path in site.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    for extra in ("sklearn", "matplotlib", "h5py", "openpyxl", "s3fs", "anndata", "xarray"):
        (site / f"{extra}.py").write_text("raise ImportError('an extra')")
    pd.DataFrame(counts()).add_prefix("w").to_csv(tmp_path / "counts.csv", index=False)
    blocked = str(tmp_path / "counts.csv")
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": blocked, "XDG_CACHE_HOME": blocked}
    environment.pop("NUMBA_CACHE_DIR", None)
    environment["NUMBA_OPT"] = "0"  # these kernels serve one small fit
    command = [sys.executable, "-m", "iggl_dask", "fit", "counts.csv", "--edges", "7", "-o", "out"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ig.load(tmp_path / "out").n_edges == 7
    assert "w7" in (tmp_path / "out" / "report.html").read_text()
