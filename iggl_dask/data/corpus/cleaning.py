"""Takes HTML, and web and mail addresses, out of text."""

import re
from collections import Counter
from html.entities import html5
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iggl_dask.data.corpus import scripts

TAGS, ENTITIES, WEB, MAIL = KINDS = "HTML tags", "HTML entities", "web addresses", "mail addresses"
_BLOCKS = re.compile(
    "p|div|h[1-6]|li|tr|d[dt]|[uod]l|hr|pre|table|blockquote|section|article|title"
)
_WITHIN_WORDS = re.compile("[biu]|em|strong|font|wbr")
# These are tags even if they are never closed. Others may be a manual's <input>, or vector<int>.
_SURELY_TAGS = re.compile("p|div|h[1-6]|li|t[rdh]|d[dt]|[uo]l|[hb]r|wbr|em|span|img|font|html")
_QUOTED = re.compile(r"=\s*[\"']")
_UNSEEN = "script", "style"
_MARKUP = re.compile(
    r"""<(?P<name>/?[a-z][\w:.-]*+)
        (?P<attributes>(?:\s++[^\s"'<>/=]++(?:\s*+=\s*+(?:"[^"<]*+"|'[^'<]*+'|[^\s"'<>]++))?)*+)
        \s*+(?P<slash>/?)>
    | (?P<aside><!--(?:(?!<!--).)*?-->|<!doctype\b[^<>]*+>|<\?xml\b[^<>]*+>)
    | (?P<entity>&(?:[a-z][a-z0-9]{1,30}|\#[0-9]{1,7}|\#x[0-9a-f]{1,6});)
    | [<&]""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_ESCAPED = {"<": "&lt;", "&": "&amp;"}
# In RE2's syntax. An address ends where a script without spaces goes on.
_REST = r'[^\s\p{Z}<>"\x{0E00}-\x{19FF}\x{2000}-\x{FFEF}]'
_TAIL = rf"{_REST}*[\w/=#]"  # a full stop after it ends the sentence
_HOST = r"[a-z0-9][a-z0-9-]*"
_ADDRESSES = (
    (WEB, rf"\b(?:https?|ftps?)://{_TAIL}"),
    (MAIL, rf"(?:mailto:)?\w[\w.+%-]*@{_HOST}(?:\.{_HOST})*\.[a-z]{{2,}}"),
    (WEB, rf"\bwww\.{_TAIL}|\b(?:{_HOST}\.)+(?:com|org|edu|gov|co\.uk)\b(?:/{_TAIL})?"),
    (WEB, rf"\b(?:{_HOST}\.)+(?:net|io|co|ly|de|fr|uk|ru|cn|jp)/{_TAIL}"),
)
_SIGN_OF_ONE = r"(?i)://|@|www\.|\.(?:com|org|edu|gov|co\.uk)\b|\.[a-z]{2,3}/"


def cleaned(documents: list[str], found: Counter[str]) -> list[str]:
    """`found` counts each of the `KINDS`."""
    texts = [_without_markup(t, found) if "<" in t or "&" in t else t for t in documents]
    long = {k: text for k, text in enumerate(texts) if len(text) > scripts.STRETCH_CHARACTERS}
    texts = _without_addresses(["" if k in long else text for k, text in enumerate(texts)], found)
    for k, text in long.items():
        parts = (_without_addresses([part], found)[0] for part in scripts.stretches(text))
        texts[k] = "".join(parts)
    return texts


def _without_addresses(texts: list[str], found: Counter[str]) -> list[str]:
    whole = pa.array(texts, pa.large_string())
    places = np.flatnonzero(pc.match_substring_regex(whole, _SIGN_OF_ONE))
    some = whole.take(places)
    for kind, pattern in _ADDRESSES:
        # Arrow's own count is quadratic in a long text, so the gaps are marked and counted.
        marked = pc.replace_substring_regex(some, f"(?i){pattern}", "\0")
        found[kind] += _n_marks(marked) - _n_marks(some)
        some = marked
    for place, text in zip(places.tolist(), some.to_pylist(), strict=True):
        texts[place] = text.replace("\0", " ")
    return texts


def _n_marks(texts: pa.Array) -> int:
    return int(pc.sum(pc.count_substring(texts, "\0"), min_count=0).as_py())


def _without_markup(text: str, found: Counter[str]) -> str:
    for _ in range(3):  # scraped text is often escaped more often than it should be
        parser = _Text(text, found)
        escaped = _MARKUP.sub(parser.escape_unless_markup, text)
        if not parser.has_markup:
            break
        parser.feed(escaped)
        parser.close()
        del escaped, text  # which may be a whole book
        text = "".join(parser.pieces)
    return text


class _Text(HTMLParser):
    """The visible text. HTML's own rules would also take "a <b and c> d" for a tag."""

    def __init__(self, text: str, found: Counter[str]) -> None:
        super().__init__()
        self.pieces, self.has_markup, self._found, self._is_unseen = (
            list[str](),
            False,
            found,
            False,
        )
        self._closed = set(map(str.lower, re.findall(r"</([\w:.-]+)\s*>", text)))

    def escape_unless_markup(self, match: re.Match[str]) -> str:
        name, whole = (match["name"] or "").lower(), match[0]
        is_tag = name in self._closed or name[:1] == "/" or match["slash"]
        is_tag = is_tag or _QUOTED.search(attributes := match["attributes"] or "")
        is_tag = is_tag or (_SURELY_TAGS.fullmatch(name) and (not attributes or "=" in attributes))
        if not (
            is_tag
            or match["aside"]
            or (match["entity"] and (whole[1] == "#" or whole[1:] in html5))
        ):
            return _ESCAPED[whole[0]] + whole[1:]
        self._found[ENTITIES if match["entity"] else TAGS] += 1
        self.has_markup = True
        # The parser needs no attributes, and would take all after an open <script> for its code.
        if name:
            return f"<{name}>" if name in self._closed or name[0] == "/" else f"<{name}/>"
        return whole if match["entity"] else " "

    def handle_starttag(self, tag: str, attrs: object) -> None:
        self.handle_endtag(tag)
        self._is_unseen = tag in _UNSEEN

    def handle_endtag(self, tag: str) -> None:
        gap = "\n\n" if _BLOCKS.fullmatch(tag) else "\n" if tag == "br" else " "
        self.pieces.append("" if _WITHIN_WORDS.fullmatch(tag) else gap)
        self._is_unseen = False

    def handle_startendtag(self, tag: str, attrs: object) -> None:
        self.handle_endtag(tag)

    def handle_data(self, data: str) -> None:
        if not self._is_unseen:
            self.pieces.append(data)
