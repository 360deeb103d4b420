"""Flags made from the option groups, so that Python and the command line cannot drift apart."""

import csv
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import click


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *declarations: str, section: str, **settings: Any) -> None:
        super().__init__(declarations, **settings)
        self.section = section


def _one_or_list(_context: click.Context, _parameter: click.Parameter, values: Any) -> Any:
    """Several are known to be paths, whatever they look like."""
    return values[0] if len(values) == 1 else list(map(_Address, values))


class _Address(os.PathLike[str]):
    """`Path` would take a slash out of a URL."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __fspath__(self) -> str:
        return self._text


INPUT = click.Argument(["data"], metavar="INPUT...", nargs=-1, required=True, callback=_one_or_list)


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def flags_of(group: type) -> list[Flag]:
    return [flag for option in fields(group) if (flag := _flag(option, str(group.__doc__)))]


def _flag(option: Field[Any], section: str) -> Flag | None:
    kind = option.metadata["flag"]
    if kind is None:
        return None
    name, text = "--" + option.name.replace("_", "-"), option.metadata["help"]
    if option.default not in (None, ()) and kind is not bool:
        text += f"  [default: {option.default}]"
    # No flag has a default of its own: one that is not given is not passed on.
    settings: dict[str, Any] = {"default": None, "help": text, "section": section}
    if kind is bool:
        return Flag(f"{name}/--no-{name[2:]}", **settings)
    if isinstance(kind, tuple):
        return Flag(name, type=click.Choice(kind), **settings)
    return Flag(name, **_SETTINGS.get(kind, {"type": kind}), **settings)


def _checked(convert: Callable[[Any], Any], wanted: str) -> Callable[..., Any]:
    def callback(_context: click.Context, _parameter: click.Parameter, value: Any) -> Any:
        try:
            return None if value in (None, ()) else convert(value)
        except ValueError:
            raise click.BadParameter(f"{value!r} is not {wanted}.") from None

    return callback


def name_list(values: Iterable[str]) -> tuple[str, ...]:
    """Each value is a list with commas, quoted as in CSV, or @FILE with a name on each line."""
    from iggl_dask.data.vocabulary import read_word_list

    names: list[str] = []
    for value in values:
        names += read_word_list(value[1:]) if value[:1] == "@" else next(csv.reader([value]), [""])
    return tuple(names)


def _json(_context: click.Context, _parameter: click.Parameter, value: str | None) -> Any:
    """Its error does not repeat the value, which may hold a password."""
    try:
        return value and dict(
            json.loads(Path(value[1:]).read_bytes() if value[0] == "@" else value)
        )
    except (OSError, ValueError, TypeError):
        raise click.BadParameter("give a JSON object, or @FILE of a file that holds one.") from None


def _amount(value: str) -> float:
    return int(value) if value.isdigit() else float(value)


numbers = _checked(lambda text: [float(part) for part in text.split(",")], "a list of numbers")

_SETTINGS: dict[Any, dict[str, Any]] = {
    "names": {"multiple": True, "metavar": "A,B|@FILE", "callback": _checked(name_list, "a list")},
    "pairs": {"multiple": True, "nargs": 2, "metavar": "A B", "callback": _checked(list, "a pair")},
    "text": {
        "metavar": "[COLUMN]",
        "is_flag": False,
        "flag_value": "",
        "callback": _checked(lambda value: value or True, "a name"),
    },
    "split": {
        "metavar": "sentences|paragraphs|N",
        "callback": _checked(lambda v: int(v) if v.isdecimal() else v, "a way to split"),
    },
    "json": {"metavar": "JSON|@FILE", "callback": _json},
    "amount": {"metavar": "NUMBER", "callback": _checked(_amount, "a number")},
    "auto": {
        "metavar": "NUMBER|auto",
        "callback": _checked(lambda v: v if v == "auto" else _amount(v), "a number or auto"),
    },
    "phi": {
        "metavar": "NUMBER",
        "callback": _checked(lambda v: v if v == "varying" else float(v), "a number or varying"),
    },
}
