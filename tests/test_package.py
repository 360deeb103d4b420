import ast
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import iggl_dask as ig
from tests.samples import counts

ROOT = Path(__file__).parents[1]
BASE = {"errors", "_jit", "_version"}
MAY_IMPORT = {
    "glasso": set(),
    "losses": set(),
    "data": {"options"},
    "engine": {"data"},
    "results": {"data"},
    "model": {"data", "engine", "glasso", "losses", "options", "results"},
}


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_point_downward(part):
    imported = set()
    for path in (ROOT / "iggl_dask" / part).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
    inside = {name.split(".")[1] for name in imported if name.startswith("iggl_dask.")}
    assert inside <= {part, *BASE, *MAY_IMPORT[part]}
    if part in ("glasso", "losses", "model"):
        assert not {name.split(".")[0] for name in imported} & {"dask", "distributed", "zarr"}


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
    command = [sys.executable, "-m", "iggl_dask", "fit", "counts.csv", "--edges", "7", "-o", "out"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ig.load(tmp_path / "out").n_edges == 7
    assert "w7" in (tmp_path / "out" / "report.html").read_text()
