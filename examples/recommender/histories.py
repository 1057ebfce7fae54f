"""Reads users' histories from a text file: a line for each user, or a table of interactions."""

import codecs
import csv
import gzip
import re
import sys
import unicodedata
import zlib
from collections import Counter
from itertools import dropwhile
from pathlib import Path

from layout import LIST, MISSING, TIME, Layout, find_layout, split_list, whole

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_PADS = {"0", "-1", "<pad>", "[pad]", "pad"}


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ValueError("it is a damaged gzip file.") from None
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except (UnicodeDecodeError, LookupError):
        raise ValueError(f"it is not {encoding} text. Name its encoding with --encoding.") from None
    if "\0" in text:
        raise ValueError("it is binary, or is UTF-16 without a mark. Name its encoding with --encoding.")
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def _read_lines(layout: Layout) -> list[list[str]]:
    """Lines differ in length, so they are no table: one long history would widen every row."""
    lines = [line for line in layout.lines[layout.start :] if line.strip()]
    rows = [cells for line in lines if (cells := layout.cells(line))]
    if nameless := next((row for row in rows if not row[0]), None):
        raise ValueError(f"a line has items but no user: {' '.join(nameless)}")
    rows = [[cell for cell in row if cell] for row in rows]
    quoted = all(line.lstrip().startswith('"') for line in lines)
    if layout.separator and not quoted and all(re.search(r"[\s,;]", row[0]) for row in rows):
        # Another mark follows the user.
        rows = [split_list(line) for line in lines]
    elif layout.separator and all(len(row) <= 2 for row in rows):  # The items share one column.
        rows = [row[:1] + split_list("".join(row[1:])) for row in rows]
    elif 2 * sum(any(map(LIST.fullmatch, row[1:])) for row in rows) > len(rows):
        raise ValueError("its cells are lists. Say which column holds the items, with --item.")
    elif len(rows) > 4 and len(set(map(len, rows))) == 1:
        # Long numbers may be the ids of users, but then none of the items is a rating.
        columns = list(zip(*rows, strict=True))
        times = [i for i, cells in enumerate(columns) if all(map(TIME.fullmatch, cells))]
        rated = any(set(map(whole, cells)) <= set("012345") for cells in columns[1:])
        if len(times) == 1 and (times != [0] or rated):
            raise ValueError(f"column {times[0] + 1} seems to hold times. Name the columns with --user and --item.")
    histories: dict[str, list[str]] = {}
    for user, *items in filter(None, rows):
        if user in histories:
            raise ValueError(
                f"user {user} is on two lines. Give each user one line; or, if a line is one interaction, name the "
                "columns with --user and --item."
            )
        histories[user] = [whole(item) for item in items if item not in MISSING]
    print("Reading a line for each user: an id, then items in order of time", file=sys.stderr)
    return list(histories.values())


def _without_leading_padding(histories: list[list[str]]) -> list[list[str]]:
    """Padding is an id that many histories start with, over and over, and that none has anywhere else."""
    starts = Counter(history[0] for history in histories if history)
    many = max(2, len(histories) / 10)
    for mark in [mark for mark, count in starts.items() if mark.lower() in _PADS or count >= many]:
        usual = mark.lower() in _PADS
        doubled = sum(history[:2] == [mark, mark] for history in histories)
        rest = [list(dropwhile(mark.__eq__, history)) for history in histories]
        one_length = len(set(map(len, histories))) == 1
        if not any(mark in history for history in rest):
            if (usual and (doubled or starts[mark] >= many)) or (one_length and doubled >= many):
                print(f"Taking {mark} for padding", file=sys.stderr)
                return rest
        elif usual and one_length and doubled >= many and 2 * doubled > starts[mark]:
            raise ValueError(f"{mark} seems to be both padding and an item. Remove the padding, or write it as NaN.")
    return histories


def read_histories(
    path: Path, encoding: str | None = None, user: str | None = None, item: str | None = None, time: str | None = None
) -> tuple[list[list[int]], int]:
    """Returns the histories, with items numbered from 0 as they come, and the number of items.

    ``user``, ``item`` and ``time`` choose a table's columns, by name or by number from 1. Ids are any text.
    """
    given = {role: column for role, column in {"user": user, "item": item, "time": time}.items() if column}
    try:
        layout = find_layout(_decode(path, encoding), given)
        if layout.is_table:
            from interactions import read_table  # Only tables need pandas.

            histories = read_table(layout, given)
        else:
            histories = _read_lines(layout)
        for _ in ("end", "start"):
            histories = _without_leading_padding([history[::-1] for history in histories])
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    ids: dict[str, int] = {}
    numbered = [[ids.setdefault(name, len(ids)) for name in history] for history in histories]
    usable = [history for history in numbered if len(history) >= 3]
    if not usable:
        raise ValueError(f"{path} has no user with three items or more.")
    print(f"The first user's items: {' '.join(next(h for h in histories if len(h) >= 3)[:8])}", file=sys.stderr)
    if len(usable) < len(histories):
        print(f"Leaving out {len(histories) - len(usable)} users with fewer than three items", file=sys.stderr)
    return usable, len(ids)
