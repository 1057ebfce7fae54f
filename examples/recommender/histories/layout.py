"""Finds where a file's data starts, what parts its cells, and whether it is a table with a role for each column."""

import codecs
import csv
import gzip
import re
import sys
import unicodedata
import zlib
from dataclasses import dataclass, field

MISSING = {"", "NaN", "nan", "<NA>", "NULL"}
TIME = r"\d{9,}(\.\d+)?|\d+[-/.]\w+[-/.]\d+.*|.*\d:\d\d.*|(\d+ \w+|\w+ \d+,) \d{4}"
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_NAMES = {
    "user": r"(user|customer|visitor|reviewer|session)(id)?|uid",
    "item": r"(sequence)?(item|movie|product|article|track|song|book)(id)?s?|iid|asin|history|sequence",
    "time": r"(sequence|event|unix|unixreview)?(time|timestamp|date|datetime)s?|ts|createdat",
    "rating": r"(sequence)?ratings?",
}


def note(message: str) -> None:
    print(message, file=sys.stderr)


def named(role: str, header: list[str]) -> list[int]:
    """The columns whose names give that role away. A name may end in a type, as in ``user_id:token``."""
    return [i for i, name in enumerate(header) if re.fullmatch(_NAMES[role], re.sub(r":.*|[\W_]", "", name.lower()))]


def decode(data: bytes, encoding: str | None) -> str:
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        text = data.decode(encoding)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ValueError("it is a damaged gzip file.") from None
    except (UnicodeDecodeError, LookupError):
        raise ValueError(f"it is not {encoding} text. Name its encoding with --encoding.") from None
    if "\0" in text:
        raise ValueError("it is binary, or is UTF-16 without a mark. Name its encoding with --encoding.")
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


@dataclass
class Layout:
    lines: list[str]  # Titles and the header are blank.
    separator: str | None  # None is any spaces.
    header: list[str] = field(default_factory=list)
    is_table: bool = False
    recbole: bool = False  # A line is a user, items with spaces between, and the last item.

    def cells(self, line: str) -> list[str]:
        """Without the empty ones at the end."""
        if self.separator is None:
            return line.split()
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def _separator(lines: list[str]) -> str | None:
    mark = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
    if 2 * sum(mark in line for line in lines) > len(lines):
        return mark
    return "|" if 2 * sum(line.split()[0].count("|") > 1 for line in lines) > len(lines) else None


def _count_headings(rows: list[list[str]], given: dict[str, str]) -> int:
    """How many rows the titles and the header take. The surest sign is tried first."""
    names = {name for name in given.values() if not name.isdigit()}
    for i, row in enumerate(rows[:50]):
        chosen = len(names & set(row))
        if chosen + bool(named("user", row)) + bool(named("item", row)) > 1 and len(row) > 1:
            return i + 1
    numeric = [re.split(r"[\s,;]", row[0])[0].isdigit() for row in rows]
    digits = [bool(re.search(r"\d", "".join(row))) for row in rows]
    for i, row in reversed(list(enumerate(rows[:-1][:50]))):
        is_log = len({below[0] for below in rows[i + 1 :]}) < len(rows) - i - 1
        if not digits[i] and all(digits[i + 1 :]) and is_log and len(row) == len(rows[i + 1]):
            return i + 1
        if i < 5 and (names & set(row) or named("user", row[:1]) or row[0].lower() == "id"):
            return i + 1
        if i < 4 and not numeric[i] and all(numeric[i + 1 :]):
            return i + 1
    return 0


def _is_recbole(header: list[str], rows: list[list[str]]) -> bool:
    if any(len(row) != 3 or re.search(r"[\s,;]", row[2]) or re.fullmatch(TIME, row[2]) for row in rows):
        return False
    ids = all(re.fullmatch(r"[^\W\d]*\d\w*", item) for row in rows for item in row[1].split())
    return any(" " in row[1] for row in rows) and (ids or "_list" in "".join(header[1:2]))


def find_layout(text: str, given: dict[str, str]) -> Layout:
    lines = re.sub(r"\r\n?", "\n", text).split("\n")
    if re.match(r"[^\s:]+::[^\s:]+::", text[text.rstrip().rfind("\n") + 1 :]):  # MovieLens's mark.
        lines = [line.replace("::", "\t") for line in lines]
    first = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("# ")), len(lines))
    layout = Layout(lines, _separator([line for line in lines[first:] if line.strip()]))
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    head = {i: cells for i, line in enumerate(lines[first : first + 1000], first) if (cells := layout.cells(line))}
    rows = list(head.values())
    skipped = _count_headings(rows, given)
    header = rows[skipped - 1] if skipped and len(rows[skipped - 1]) > 1 else []  # One cell is a title.
    rows, start = rows[skipped:], [*head, len(lines)][skipped]
    for line in filter(str.strip, lines[:start]):
        note(f"Taking for a heading: {line:.100}")
    layout.header, lines[:start] = header, [""] * start

    users = [cell for line in lines if (cell := "".join(line.split(layout.separator, 1)[:1]).strip())]
    repeats = len(set(users)) < len(users) and not any('"' in user[:1] and user.count('"') == 1 for user in users)
    widths = set(map(len, rows))
    fits = max(widths, default=0) <= len(header)
    # Numbered columns, such as item, item.1 and item.2, are the places of a history.
    described = len(header) > 2 and len(named("item", header)) == 1 and not re.search(r"\d", "".join(header))
    told = given or named("user", header[1:]) or named("time", header) or named("rating", header)
    layout.recbole = _is_recbole(header, rows)
    guessed = (described and fits) or (repeats and (fits or len(widths) == 1))
    layout.is_table = bool(rows and (told or (guessed and not layout.recbole)))
    return layout
