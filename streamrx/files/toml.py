"""TOML as any editor saves it, within bounds that keep the parser quick."""

import re
import tomllib
from pathlib import Path
from typing import Any

from streamrx.errors import InputError
from streamrx.files.encodings import text_encoding

MAX_BYTES = 1 << 20
MAX_KEY_PARTS = 16
"""The parser's time and memory grow with the square of this."""
_STRINGS_AND_COMMENTS = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"*'
    r"|'''(?:[^']|'(?!''))*+'*"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    """Raises `OSError` if the file cannot be read, and `InputError` for what is in it."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of 1 MiB for a TOML file")
    try:
        text = re.sub(r"\r\n?", "\n", data.decode(text_encoding(data)))
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    keys = re.split(r"[\n=,]", _STRINGS_AND_COMMENTS.sub("", text))
    if (parts := 1 + max(key.count(".") for key in keys)) > MAX_KEY_PARTS:
        raise InputError(f"{path} has a dotted key of {parts:,} parts, and the most is {MAX_KEY_PARTS}")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
