"""From the bytes of a TOML file to a table."""

import codecs
import itertools
import re
import tomllib
from pathlib import Path
from typing import Any

LARGEST_FILE = 2**22
DEEPEST = 32

_COMMENT_OR_TEXT = re.compile(
    r"#[^\n]*+"
    r'|"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[^.=,\n\[\]{{}}]*+){{{DEEPEST}}}")

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put for quotes, spaces and the minus sign.
_TYPOGRAPHY = str.maketrans(
    "\u201c\u201d\u2018\u2019\u00a0\u202f\u2212", "\"\"''  -", "\u200b\ufeff"
)
_HINTS = {
    r"=\s*[-+]?\d+,\d": "A number takes a decimal point, and no thousands separator.",
    r"[=,\[]\s*[-+]?\.\d|\d\.\s*($|[,\]#])": "Put a digit on each side of the point: 0.5, 1.0.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"[\udc80-\udcff]": "The file is not UTF-8: save it as UTF-8.",
    r'"[^"]*\\': "In a path write / for \\, or use single quotes.",
    r"=\s*\[?\s*[A-Za-z]": 'Text needs quotes, as in name = "dawson".',
    r"^\s*[\w.-]+\s*:": "Write key = value.",
    r"^\s*```": "Remove the lines of backticks that came with the pasted text.",
    r"^\s*(;|//|%)": "A comment begins with #.",
}


def read_table(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"{path} is too large for a config: the limit is {LARGEST_FILE:,} bytes.")
    text = re.sub(r"\r+\n?", "\n", _decoded(data, path)).rstrip("\x1a\0")
    if text.lstrip().startswith("{"):
        raise ValueError(f"{path} is JSON, and a config is TOML. For a stored result use `rerun`.")
    table = _parsed(text, path)
    if not table:
        raise ValueError(f"{path} is empty. `mkvjax init` writes a config to start from.")
    for word in re.split(r"['\"]", repr(table)):
        if r"\udc" in word:
            raise ValueError(f"{path} is not UTF-8, so {word} cannot be read. Save it as UTF-8.")
    return table


def _decoded(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is None:
        # A code page cannot be told from its bytes, but in a comment it does no harm.
        return data.decode("utf-8-sig", "surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise ValueError(f"{path} begins as {encoding} but is not. Save it as UTF-8.") from None


def check_depth(text: str, where: str) -> None:
    """Before parsing, whose time and memory grow as the square of a key's depth."""
    bare = _COMMENT_OR_TEXT.sub("", text)
    if _DEEP_KEY.search(bare):
        raise ValueError(f"{where} nests a key too deeply: the limit is {DEEPEST} parts.")
    moves = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", bare))
    if any(depth > DEEPEST for depth in itertools.accumulate(moves)):
        raise ValueError(f"{where} nests its lists too deeply: the limit is {DEEPEST} levels.")


def _parsed(text: str, path: Path) -> dict[str, Any]:
    check_depth(text, str(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if (plain := text.translate(_TYPOGRAPHY)) != text:
            return _parsed(plain, path)
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line = (lines[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1])[:200]
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        message = f"{path} is not valid TOML: {error}, in {line.strip()!r}. {hint}"
        raise ValueError(message.rstrip()) from None
