"""The sizes past which an input is taken to be damaged, and refused before any work."""

from iggl_dask.errors import InputError

MAX_ROWS = 2**31 - 1
MAX_COLUMNS = 10_000_000
MAX_TABLE_COLUMNS = 1_000_000
MAX_ENTRIES = 10**11
MAX_LINE_BYTES = 64 * 2**20
MAX_LEVELS = 1_000_000
MAX_WORD_LIST_BYTES = 512 * 2**20
# A tiny file must not be able to demand hours of work on empty rows.
MAX_EMPTY_ROWS = 100_000_000


def check_limit(where: str, count: int, limit: int, unit: str) -> None:
    """Refuse `count` of `unit` past `limit`."""
    if count > limit:
        raise InputError(
            f"{where} has {count:,} {unit}, past the limit of {limit:,}. "
            "Check that it is undamaged and in the format it seems to be."
        )


def check_claim(where: str, shape: tuple[int, int], n_entries: int) -> None:
    """Refuse a size that no real matrix has, in either orientation."""
    if min(*shape, n_entries) < 0:
        raise InputError(f"{where} gives a negative size. The file is damaged.")
    check_limit(where, n_entries, MAX_ENTRIES, "entries")
    check_limit(where, max(shape), MAX_ROWS, "rows or columns")
    check_limit(where, min(shape), MAX_COLUMNS, "columns")
    check_limit(where, max(shape) - n_entries, MAX_EMPTY_ROWS, "empty rows or columns")
