"""Bytes to lines of integers. This is the one place that knows how people save files."""

import codecs
import dataclasses
import re
from decimal import Decimal
from typing import NamedTuple

_MARKS = (  # UTF-32's marks begin with UTF-16's, so they go first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ")
# A terminal's colours, marks of no width, the end of an old DOS file, and a Markdown fence.
_DEBRIS = re.compile(r"\x1b\[[\d;]*m|[\ufeff\u200b\x1a]|```[a-z]*")
_CELL_ERROR = re.compile(r'[\s"]*(#N/A|#NAME\?|#(?:DIV/0|NULL|NUM|REF|VALUE)!)')
_SEPARATORS = str.maketrans(dict.fromkeys(",;\"'", " "))
_MAX_LENGTH = 200  # of a number: far past any real column, and cheap to convert


class BadFile(ValueError):
    """What is wrong with a file, and on which line."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")
        self.line = line


class Line(NamedTuple):
    """The integers on one line, which is numbered from 1 as in an editor."""

    number: int
    values: list[int]


@dataclasses.dataclass(frozen=True)
class Text:
    """A file's numbers, and the comments and titles above them, in lower case."""

    lines: list[Line]
    remarks: list[str]

    def singles(self) -> list[int]:
        """The leading values that stand one on a line, as far as a header can reach."""
        values = []
        for line in self.lines[:6]:
            if len(line.values) > 1:
                break
            values.append(line.values[0])
        return values


def parse(data: bytes) -> Text:
    """The text of a file that has at least one number or remark."""
    text = Text([], [])
    for number, row in enumerate(re.split(r"\r\n|\r|\n", _decode(data)), 1):
        if "\0" in row:
            raise BadFile(number, "this is binary data; a generator file is plain text")
        if error := _CELL_ERROR.match(row):  # it would pass for a comment
            raise BadFile(number, f"expected a number, got the spreadsheet error {error[1]}")
        content, *comment = re.split(r"#|//", row, maxsplit=1)
        tokens = content.translate(_SEPARATORS).split()
        if tokens and (text.lines or not _is_title(tokens)):
            _refuse_grouping(number, content)
            text.lines.append(Line(number, [_integer(number, token) for token in tokens]))
        elif not text.lines and (tokens or comment):
            words = row.translate(_SEPARATORS).replace("#", " # ").split()
            text.remarks.append(" ".join(words).lower())
    if not (text.lines or text.remarks):
        raise BadFile(1, "the file is empty")
    return text


def _decode(data: bytes) -> str:
    if data.startswith(_ARCHIVES):
        raise BadFile(1, "this is an archive or a workbook; unpack it, or save it as plain text")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:  # UTF-16 with no mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        decoded = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers read the same in every code page, and a damaged one is refused as no number.
        decoded = data.decode(encoding or "cp1252", errors="replace")
    return _DEBRIS.sub("", decoded)


def _is_title(tokens: list[str]) -> bool:
    """Mostly words. A damaged first line of numbers must not pass, or it would be lost."""
    if not any(character.isdigit() for token in tokens for character in token):
        return tokens[0].lower().lstrip("+-") not in ("nan", "inf", "na", "n/a", "null", "none")
    has_word = any(re.search(r"^[^\W\d_]{2}|^[^\W\d_]_", token) for token in tokens)
    return has_word and 2 * sum(token.isdigit() for token in tokens) <= len(tokens)


def _refuse_grouping(number: int, content: str) -> None:
    """Commas separate numbers, unless something else on the line already does."""
    if "," in content:
        fields = re.split(r'[\s;"]+', content.strip())
        grouped = [field for field in fields if re.fullmatch(r"\d{1,3}(,\d{3})+", field)]
        if grouped and len(fields) > 1:
            raise BadFile(
                number,
                f"{grouped[0]} may be one number or several; write it without thousands separators",
            )


def _integer(number: int, token: str) -> int:
    if len(token) > _MAX_LENGTH:
        raise BadFile(number, f"a number has at most {_MAX_LENGTH} digits, got {token[:20]}...")
    if token.removeprefix("+").isdecimal():
        return int(token)
    match = re.fullmatch(r"\+?\d+\.?(\d*)([eE]\+?\d{1,2})?", token)  # as NumPy and pandas write
    if match is None or (value := Decimal(token)) != int(value):
        raise BadFile(number, f"expected a whole number from 0 up, got {token!r}")
    decimals, exponent = len(match[1]), match[2]
    if decimals == 3 and not exponent:
        raise BadFile(number, f"the point in {token} may mark thousands; write it without one")
    if value >= 2**53 or decimals < int((exponent or "e0")[1:]):
        raise BadFile(number, f"{token} may have been rounded; write the integer with every digit")
    return int(value)
