"""What the package raises and warns. Each message names the cause, the place and the fix."""

import importlib
import re
from types import ModuleType

_LOGIN, _QUERY = (
    re.compile(r"(?<=://)[^/\s]*@"),
    re.compile(r"(\b(?:http|ftp)s?://[^\s?]*)\?[^\s'\"]*"),
)


def without_secrets(text: str) -> str:
    """Messages and results get shared, so each URL in them loses its password and its query."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text))


class IgglError(Exception):
    """A failure that the user can mend. The command line prints it without a traceback."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(without_secrets(p) if isinstance(p, str) else p for p in parts))


class InputError(IgglError, ValueError):
    """The data or an option cannot be used as given."""


class UnansweredError(InputError):
    """A question needs more than its scan holds."""


class StorageError(IgglError, OSError):
    """A file or store is absent, damaged, in the way, or cannot be written."""


class MissingExtraError(IgglError, ImportError):
    """An optional dependency is not installed."""


class IgglWarning(UserWarning):
    """The result stands, but needs a second look."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'In a clone of iggl-dask, run: pip install ".[{extra}]"'
        ) from error
