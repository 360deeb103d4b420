"""What words, sentences and paragraphs are, in any script."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib.util import find_spec
from types import ModuleType

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iggl_dask.errors import import_extra

UNSPACED, MARKS = "characters of scripts without spaces", "combining marks"
_HAN = "\u3005\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"
# Each with the mean length of its runs, up to which they are words that were split already.
_SCRIPTS = {
    re.compile(f"[\u3040-\u30ff\u31f0-\u31ff{_HAN}]+"): 3,
    re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]+"): 9,  # Thai, Lao, Burmese and Khmer
}
_APART = 0.8  # the share of such words that stand between spaces
_WRAPPED = re.compile(f"(?<=[\u3040-\u30ff{_HAN}])\n[ \t]*(?=[\u3040-\u30ff{_HAN}])")
WORD_OF_ONE = f"[\uac00-\ud7a3{_HAN}]"  # a character that is a word by itself
# Ligatures, and wide, narrow and styled letters. NFKC on all text would also take Thai words apart.
_FORMS = re.compile("[\ufb00-\ufdff\ufe70-\ufefc\uff01-\uffee\U0001d400-\U0001d7ff]+")
_UNSEEN = re.compile(r"[\xad\u2060\ufeff\ufe00-\ufe0f\u20e3]|[\u200c\u200d](?!\w)")
STRETCH_CHARACTERS = 2**20  # cutting a text into words takes about 20 bytes for each
# White space that no rule here looks across, as `_WRAPPED` does across some ends of lines.
_GAP = re.compile(r"(?<=\S) |(?<=[!-\u3002\uff01-\uff1f])[\t\r\n]")
_OTHER, _LETTER, _MARK = range(3)


def stretches(text: str) -> Iterator[str]:
    """A long text in parts that are cut at white space, and so have the same words."""
    start = 0
    while gap := _GAP.search(text, start + STRETCH_CHARACTERS):
        yield text[start : gap.start()]
        start = gap.start()
    yield text[start:]


def normalised(text: str) -> str:
    """In lower case, and with one spelling of each letter."""
    if text.isascii():
        return text.lower()
    text = _FORMS.sub(lambda run: unicodedata.normalize("NFKC", run[0]), _UNSEEN.sub("", text))
    return unicodedata.normalize("NFC", text).replace("İ", "i").lower()


def has_breaker() -> bool:
    return find_spec("icu4py") is not None


def breakers(purpose: str) -> ModuleType:
    return import_extra("icu4py.breakers", "text", purpose)


def needs_spaces(parts: Sequence[str], can_split: bool, found: Counter[str]) -> bool:
    """Whether the text of these stretches should be `spaced`. `found` counts its characters."""
    for script, longest in _SCRIPTS.items():
        lengths = [list(map(len, script.findall(part))) for part in parts]
        size, n_runs = sum(map(sum, lengths)), sum(map(len, lengths))
        n_apart = 0
        if n_runs > 2 and size <= longest * n_runs:
            n_apart = sum(1 for part in parts for each in part.split() if script.fullmatch(each))
        if n_apart < _APART * n_runs:
            found[UNSPACED] += size
            if can_split:
                return True
    return False


def spaced(text: str) -> str:
    """With spaces between its words."""
    return " ".join(breakers("Splitting words").WordBreaker(_WRAPPED.sub("", text), ""))


def paragraphs_of(text: str) -> list[str]:
    """Blank lines part them, or in a text with none, any line's end."""
    pieces = re.split(r"\n\s*\n", text := text.strip())
    return _with_words(pieces if len(pieces) > 1 else text.split("\n"))


def sentences_of(text: str) -> list[str]:
    """A line's end is no sentence's end, since text is often wrapped."""
    split, paragraphs = breakers("Splitting sentences").SentenceBreaker, re.split(r"\n\s*\n", text)
    lines = map(_on_one_line, paragraphs)
    return _with_words(each for line in lines for each in split(line, "en@ss=standard"))


def _on_one_line(text: str) -> str:
    parts = (" ".join(_WRAPPED.sub("", each).split()) for each in stretches(text))
    return " ".join(filter(None, parts))


def _with_words(pieces: Iterable[str]) -> list[str]:
    return [piece.strip() for piece in pieces if re.search(r"\w", piece)] or [""]


@cache
def _kinds() -> np.ndarray:
    r"""Of each code point. `\w` matches the letters."""
    points = np.arange(0x110000, dtype="<u4")
    kinds = (np.strings.isalnum(points.view("<U1")) | (points == ord("_"))).astype(np.uint8)
    others = np.flatnonzero(kinds[:0x1F000] == _OTHER).tolist()
    kinds[[k for k in others if unicodedata.category(chr(k))[0] == "M"]] = _MARK
    kinds[[0x200C, 0x200D]] = _MARK  # joiners
    return kinds


def runs_of_letters(texts: list[str], with_marks: bool, found: Counter[str]) -> pa.Array:
    """A list for each text. Whole arrays are several times faster than a regular expression."""
    points = np.frombuffer("\n".join(texts).encode("utf-32-le", "surrogatepass"), "<u4")
    kinds = _kinds()[points]
    marks = np.flatnonzero(kinds == _MARK)
    bases = np.maximum.accumulate(np.where(np.diff(marks, prepend=-2) > 1, marks - 1, -1))
    marks = marks[(bases >= 0) & (kinds[bases] == _LETTER)]
    found[MARKS] += len(marks)
    kinds[marks] = _LETTER if with_marks else _OTHER
    points = np.where(kinds == _LETTER, points, np.uint32(ord(" ")))
    points[np.cumsum([len(text) + 1 for text in texts])[:-1] - 1] = ord("\n")
    lines = points.tobytes().decode("utf-32-le").split("\n")
    return pc.ascii_split_whitespace(pa.array(lines, pa.large_string()))
