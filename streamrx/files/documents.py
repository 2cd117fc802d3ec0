"""Users' text, TOML and JSON, in any encoding that an editor saves, and within bounds of time and memory.

A JSON object is read piece by piece, so that a long list in it takes no memory and Ctrl-C is heard. Its
values go through the standard library's parser, since ijson refuses NaN, Infinity and stray bytes in strings.
"""

import codecs
import json
import re
import tomllib
from collections import deque
from collections.abc import Container, Iterator
from pathlib import Path
from typing import IO, Any

from streamrx.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_MAX_TOML_BYTES = 1 << 20
_MAX_KEY_PARTS = 16
"""The parser's time and memory grow with the square of this."""
_STRINGS_AND_COMMENTS = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"*'
    r"|'''(?:[^']|'(?!''))*+'*"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)

_PIECE_BYTES = 1 << 18
_BLANKS = re.compile(r"[ \t\r\n]*")
_LONGEST_WORD = 64
"""The longest number or literal. A value that ends this near the end of what has been read may go on."""


def text_encoding(head: bytes) -> str:
    """The encoding of a text that is mostly ASCII. Code pages pass as UTF-8: only labels would differ."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:256]
    if 4 * head[1::2].count(0) > len(head):
        return "utf-16-le"
    return "utf-16-be" if 4 * head[::2].count(0) > len(head) else "utf-8-sig"


def is_legible(head: bytes, strays: float = 0.0) -> bool:
    """Whether at most the share `strays` of it is control characters."""
    text = head.decode(text_encoding(head), errors="replace")
    controls = sum(character < " " and character not in "\t\r\n\x1a" for character in text[:4096])
    return controls <= strays * min(len(text), 4096)


def is_text(head: bytes) -> bool:
    """Quiet samples with some DC can be legible too, but do not come as words or numbers."""
    text = head.decode(text_encoding(head), errors="replace")
    separators = sum(map(text.count, " \t\r\n,;|"))
    return is_legible(head) and 64 * separators > len(text) > 64 * text.count("\ufffd")


def read_toml(path: Path) -> dict[str, Any]:
    """Raises `OSError` if the file cannot be read, and `InputError` for what is in it."""
    with path.open("rb") as file:
        data = file.read(_MAX_TOML_BYTES + 1)
    if len(data) > _MAX_TOML_BYTES:
        raise InputError(f"{path} is over the limit of 1 MiB for a TOML file")
    try:
        text = re.sub(r"\r\n?", "\n", data.decode(text_encoding(data)))
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    keys = re.split(r"[\n=,]", _STRINGS_AND_COMMENTS.sub("", text))
    if (parts := 1 + max(key.count(".") for key in keys)) > _MAX_KEY_PARTS:
        raise InputError(f"{path} has a dotted key of {parts:,} parts, and the most is {_MAX_KEY_PARTS}")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


class ValueTooLongError(ValueError):
    pass


def members(file: IO[bytes], lists: Container[str], longest: int) -> Iterator[tuple[str, Any]]:
    """The object's keys and values. A list under one of the keys `lists` comes as an iterator.

    Such an iterator is good until the next member is asked for.

    Raises:
        ValueTooLongError: Another value, or an item of such a list, has over `longest` characters.
        ValueError: The text is not a JSON object.
    """
    text = _JsonText(file, longest)
    for _ in text.places("{", "}"):
        if not isinstance(key := text.value(), str):
            raise ValueError(f"a key is not a string, in line {text.line}")
        text.expect(":")
        if key in lists and text.next_mark() == "[":
            items = (text.value() for _ in text.places("[", "]"))
            yield key, items
            deque(items, maxlen=0)
        else:
            yield key, text.value()
    if text.next_mark():
        raise ValueError(f"there is more after its end, in line {text.line}")


class _JsonText:
    def __init__(self, file: IO[bytes], longest: int) -> None:
        head = file.read(_PIECE_BYTES)
        self._file, self._longest = file, longest
        self._decoder = codecs.getincrementaldecoder(text_encoding(head))("replace")
        self._text, self._at, self._lines_before = self._decoder.decode(head), 0, 0
        self._parse = json.JSONDecoder().raw_decode

    @property
    def line(self) -> int:
        return self._lines_before + self._text.count("\n", 0, self._at) + 1

    def next_mark(self) -> str:
        """The next character that is not blank; nothing at the end."""
        while True:
            blanks = _BLANKS.match(self._text, self._at)
            assert blanks
            self._at = blanks.end()
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def expect(self, mark: str) -> None:
        if self.next_mark() != mark:
            raise ValueError(f"{mark!r} is missing in line {self.line}")
        self._at += 1

    def places(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each item of a list or member of an object, for the caller to read it."""
        self.expect(opening)
        if self.next_mark() != closing:
            yield
            while self.next_mark() == ",":
                self._at += 1
                yield
        self.expect(closing)

    def value(self) -> Any:
        self.next_mark()
        while True:
            try:
                value, end = self._parse(self._text, self._at)
            except json.JSONDecodeError as error:
                may_go_on = error.pos > len(self._text) - _LONGEST_WORD or "Unterminated" in error.msg
                line = self._lines_before + error.lineno
                if not (may_go_on and self._read_more()):
                    raise ValueError(f"{error.msg.removesuffix(' at')} in line {line}") from None
            except RecursionError:
                raise ValueError(f"it is nested too deeply in line {self.line}") from None
            else:
                if end <= len(self._text) - _LONGEST_WORD or not self._read_more():
                    self._at = end
                    return value

    def _read_more(self) -> bool:
        """Doubles what is held of the present value."""
        if (held := len(self._text) - self._at) > self._longest + _LONGEST_WORD:
            raise ValueTooLongError(f"a value in line {self.line} has over {self._longest:,} characters")
        if data := self._file.read(max(min(held, self._longest - held), _PIECE_BYTES)):
            self._lines_before = self.line - 1
            self._text, self._at = self._text[self._at :] + self._decoder.decode(data), 0
        return bool(data)
