"""Tables that keep deleted files beside the live ones, and a log that tells which is which."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from iggl_dask.data.files import Place, failures_of_reading
from iggl_dask.data.reading import Session
from iggl_dask.errors import InputError

_LOG = "_delta_log"
_FIX = "Export it as plain Parquet, with the program that wrote it."
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")


def live_files(files: Sequence[Place], session: Session) -> list[Place]:
    """`files`, less those that a Delta table's log has removed or never added."""
    roots = {file: _root_of(file) for file in files}
    live: dict[Place, set[str]] = {}
    for root in set(roots.values()):
        if (root / _LOG).exists():
            with failures_of_reading(root / _LOG):
                live[root] = _replay(root)
        elif program := _other_program(root):
            raise InputError(f"{root} is part of a {program} table, whose log is not read. {_FIX}")
    kept = [file for file in files if roots[file] not in live or file.path in live[roots[file]]]
    for root, paths in live.items():
        for lost in sorted(paths - {file.path for file in root.files()})[:1]:
            raise InputError(f"The Delta table {root} lists {lost}, which is gone. Restore it.")
        session.note(f"{root.name} is a Delta table: only the files of its last version were read.")
    return kept


def _root_of(file: Place) -> Place:
    folder = file.parent
    while "=" in folder.name:
        folder = folder.parent
    return folder


def _other_program(root: Place) -> str | None:
    if (root / ".hoodie").exists():
        return "Hudi"
    is_iceberg = root.name == "data" and (root.parent / "metadata/*.metadata.json").matches()
    return "Iceberg" if is_iceberg else None


def _replay(root: Place) -> set[str]:
    live: dict[str, Any] = {}
    for actions in _versions(root / _LOG):
        for action in actions:
            settings = dict((action.get("metaData") or {}).get("configuration") or {})
            if settings.get("delta.columnMapping.mode", "none") != "none" or action.get("sidecar"):
                raise InputError(
                    f"The Delta table {root} maps its columns, or has sidecars. {_FIX}"
                )
            if removed := action.get("remove"):
                live.pop(removed["path"], None)
        live |= {action["add"]["path"]: action["add"] for action in actions if action.get("add")}
    if any(added.get("deletionVector") or "://" in path for path, added in live.items()):
        raise InputError(f"The Delta table {root} deletes rows in place, or is a clone. {_FIX}")
    return {(root / unquote(path)).path for path in live}


def _versions(log: Place) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then of each later commit."""
    from pyarrow import parquet

    names = sorted(log.names())
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for found in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(found[0])
    last = max((key for key, parts in checkpoints.items() if len(parts) == key[1]), default=(-1, 0))
    for name in checkpoints.get(last, ()):
        with (log / name).open() as (file, _):
            yield parquet.read_table(file).to_pylist()
    commits = [name for name in names if re.fullmatch(r"\d{20}\.json", name)]
    for number, name in enumerate((n for n in commits if int(n[:20]) > last[0]), last[0] + 1):
        if int(name[:20]) != number:
            raise InputError(f"{log} lacks version {number}, so the live files are unknown. {_FIX}")
        yield [json.loads(line) for line in (log / name).read().splitlines() if line.strip()]
