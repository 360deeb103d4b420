"""How far a remote file is fetched beyond what is asked for."""

from typing import Any

from fsspec.caching import ReadAheadCache
from fsspec.spec import AbstractBufferedFile

_LEAST_BYTES = 2**16  # fewer would take as long to fetch


class _GrowingReadAhead(ReadAheadCache):
    """Half as far as the file has been read without a jump, up to the back end's own block size.

    So a look at a head or a range costs little more than its bytes, and a long read few requests.
    """

    def __init__(self, file: Any) -> None:
        super().__init__(_LEAST_BYTES, file._fetch_range, file.size)
        self._most, self._run_start = file.blocksize, 0
        # A web server may ignore ranges. A small file can still be read from it, in one request.
        self._least_at_head = file.blocksize if "http" in file.fs.protocol else 0

    def _fetch(self, start: int | None, end: int | None) -> bytes:
        start = start or 0
        if not self.start - _LEAST_BYTES <= start <= self.end + _LEAST_BYTES:
            self._run_start = start
        least = max(_LEAST_BYTES, self._least_at_head if start == 0 else 0)
        self.blocksize = min(max((start - self._run_start) // 2, least), self._most)
        return bytes(super()._fetch(start, end))


def limit_read_ahead(file: Any) -> None:
    """Of a newly opened file. s3fs would fetch 50 MB beyond each read, however short."""
    if isinstance(file, AbstractBufferedFile) and file.size and file.blocksize:
        file.cache = _GrowingReadAhead(file)
        file.blocksize = _LEAST_BYTES  # which `readline` asks for at a time
