"""Finds where a file's data starts, what parts its cells, and whether it is a table with a role for each column."""

import csv
import re
import sys
from dataclasses import dataclass, field

MISSING = {"", "NaN", "nan", "<NA>", "NULL"}
LIST = re.compile(r"\[.*,.*\]|\d+([\s,;]+\d+){2,}")
TIME = re.compile(r"\d{9,}(\.\d+)?|\d+[-/.]\w+[-/.]\d+.*|\d+:\d\d.*")
_NAMES = {
    "user": r"(user|customer|visitor|reviewer|session)(id)?|uid",
    "item": r"(sequence)?(item|movie|product|article|track|song|book)(id)?s?|iid|asin|history|sequence",
    "time": r"(sequence|event|unix|unixreview)?(time|timestamp|date|datetime)s?|ts|createdat",
    "rating": r"(sequence)?ratings?",
}


def named(role: str, header: list[str]) -> list[int]:
    """The columns whose names give that role away. A name may end in a type, as in ``user_id:token``."""
    return [i for i, name in enumerate(header) if re.fullmatch(_NAMES[role], re.sub(r":.*|[\W_]", "", name.lower()))]


def split_list(cell: str) -> list[str]:
    return re.findall(r"[^\s,;\[\]\"]+", cell)


def whole(item: str) -> str:
    """A table with empty cells writes that column's whole numbers with a point."""
    return item[:-2] if item.endswith(".0") and item[:-2].isdigit() else item


@dataclass
class Layout:
    lines: list[str]
    separator: str | None  # None is any spaces.
    start: int = 0  # The first line of data.
    header: list[str] = field(default_factory=list)
    is_table: bool = False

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


def _count_headers(rows: list[list[str]], given: dict[str, str]) -> int:
    """Titles and headers end in a row that names a column, or are words above users that are all numbers."""
    names = {name for name in given.values() if not name.isdigit()}
    for i, row in reversed(list(enumerate(rows[:5]))):
        if names & set(row) or named("user", row[:1]) or (named("user", row) and named("item", row)):
            return i + 1
    numeric = [re.split(r"[\s,;]", row[0])[0].isdigit() for row in rows]
    if True in numeric[:5] and all(numeric[numeric.index(True) :]):
        return numeric.index(True)
    return max((i + 1 for i, row in enumerate(rows[:5]) if row[0].lower() == "id"), default=0)


def find_layout(text: str, given: dict[str, str]) -> Layout:
    if re.match(r"\s*[^\s:]+::[^\s:]+::", text):  # MovieLens's mark.
        text = text.replace("::", "\t")
    lines = text.splitlines()
    first = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("# ")), len(lines))
    layout = Layout(lines, _separator([line for line in lines[first:] if line.strip()]))
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    head = {i: cells for i, line in enumerate(lines[first : first + 1000], first) if (cells := layout.cells(line))}
    rows = list(head.values())
    skipped = _count_headers(rows, given)
    layout.start = [*head, len(lines)][skipped]
    layout.header, rows = rows[skipped - 1] if skipped else [], rows[skipped:]
    for line in filter(str.strip, lines[: layout.start]):
        print(f"Taking for a heading: {line:.100}", file=sys.stderr)

    header = layout.header
    users = [cell for line in lines[layout.start :] if (cell := "".join(line.split(layout.separator, 1)[:1]).strip())]
    repeats = len(set(users)) < len(users) and not any('"' in user[:1] and user.count('"') == 1 for user in users)
    widths = set(map(len, rows))
    fits = max(widths, default=0) <= len(header)
    # Numbered columns, such as item, item.1 and item.2, are the places of a history.
    described = len(header) > 2 and len(named("item", header)) == 1 and not re.search(r"\d", "".join(header))
    layout.is_table = bool(rows) and bool(
        given
        or named("user", header[1:])
        or named("time", header)
        or named("rating", header)
        or (described and fits)
        or (repeats and (fits or len(widths) == 1))
    )
    return layout
