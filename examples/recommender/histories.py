"""Reads users' histories from a log. Each line is used, or counted in a note, or the cause of a refusal."""

import csv
import gzip
import re
import sys
import zlib
from functools import reduce
from pathlib import Path
from statistics import mode

import pandas as pd

NAMES = {"user": "(user|customer|visitor|reviewer|session)(id)?|uid"}
NAMES["item"] = "(sequence)?(item|movie|product|article|track|song|book)(id)?s?|iid|asin|history|sequence"
NAMES["time"] = "(sequence|event|unix|unixreview)?(time|timestamp|date|datetime)s?|ts|createdat"
MISSING = r"|NaN|nan|NA|\\N|#([A-Z/0]+[!?])?|\d\.\d+E\+\d+|(?i:null|none|undefined|#?n/a|<na>)"  # 1.2E+11 lost digits.
LISTED = r"[^\s,;\[\]\"]+"  # An id in a cell that holds several.
TIME = r"(1\d|[7-9])\d{8}(\d{3})*(\.\d+)?|\d+[-/.]\w+[-/.]\d+.*|.*\d:\d\d.*|(\d+ \w+|\w+ \d+,) \d{4}"
ZONES = {"CET": 1, "CEST": 2, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# These turn a time into its format, with a slot for each part of the date. Each of the orders then fills the slots.
CODES = {"[{}%]": "", r"(:\d\d.*?)[+-]\d\d:?\d\d": r"\1%z", r"(?<!\d)\d\d?:\d\d": "%H:%M", r"%M:\d\d": "%M:%S"}
CODES |= {r"(%S[.,])\d+": r"\1%f", r"%H(\S+\s?)[ap]m": r"%I\1%p", r"\w+day": "%A", "mon|tue|wed|thu|fri|sat|sun": "%a"}
CODES |= {r"\d+|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*": "%{}"}
ORDERS = ["Ymd", "dmY", "mdY", "ymd", "dmy", "mdy", "Ybd", "dbY", "bdY", "dby", "bdy", "dBY", "BdY", "mY", "bY", "BY"]
LIKE_NUMBERS = ["%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y", "%m%Y", "%d.%m", "%m.%y", "%d%m%Y%H%M", "%d%m%Y%H%M%S"]
NUMBERS = {"decimal": (r"-?[0-9]+([.,][0-9]+)?", ",", "."), "thousands": (r"[0-9]{1,3}([ .,']\d{3})*", r"\D", "")}
PADS = ["0", "-1", "<pad>", "<PAD>", "[PAD]", "pad", "PAD"]


def note(message: str) -> None:
    print(message, file=sys.stderr)


def refuse(lines: pd.Series, fault: str) -> None:
    if len(lines):
        raise ValueError(f"line {lines.index[0]} {fault}".replace("{}", f"{lines.iloc[0]!r:.60}"))


def named(role: str, header: list[str]) -> list[int]:
    """The columns whose names give that role away. A name may end in a type, as in ``user_id:token``."""
    return [i for i, name in enumerate(header) if re.fullmatch(NAMES[role], re.sub(r":.*|[\W_]", "", name.lower()))]


def split(text: str) -> pd.Series:
    """The cells of each line that has any, by its number."""
    text = re.sub("\r\n?", "\n", text.replace("\ufeff", "").replace("\xa0", " "))
    text = text.replace("::", "\t") if re.search(r"(?m)^\w+::\w+::", text[:5000]) else text  # MovieLens's mark.
    head = [line for line in text.split("\n", 200)[:200] if line.strip()]
    marks = [mark for mark in "\t;,|" if 2 * sum(mark in line for line in head) > len(head)] or [" "]
    mark = max(marks, key=lambda mark: any(named("user", line.split(mark)) for line in head))
    lines = [*(text.replace("\t", " ") if mark == " " else text).split("\n"), ""]
    usual, has_id = mode([line.count(mark) for line in head] or [0]), re.compile(rf"\w*\d[{mark}]").match
    csv.field_size_limit(sys.maxsize)
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        reader = csv.reader((line + "\n" for line in lines), delimiter=mark, skipinitialspace=True, quoting=quoting)
        rows = {reader.line_num: tuple(row) for row in reader}  # noqa: B035 (the key moves with the reader)
        # A quote that is never closed, or takes whole rows into its cell, is only part of a title, as in 12" Mix.
        inside = [line for before, line in enumerate(lines) if before and before not in rows and line]
        if len(lines) - 1 in rows and 2 * sum(x.count(mark) == usual or bool(has_id(x)) for x in inside) <= len(inside):
            break
    return pd.Series({number: row for number, row in rows.items() if "".join(row).strip()}, dtype=object)


def split_header(rows: pd.Series, names: set[str]) -> tuple[list[str], pd.Series]:
    """The header names the user, or else is the last row of words above rows of ids. Joined files repeat it."""
    head = rows.head(200).tolist()
    has_id = [bool(re.match(r"\S*\d", row[0]) and any(row[1:])) for row in head]
    first = [*has_id, True].index(True)
    signs = [2 * bool(names & {*row} or named("user", row)) + bool(named("item", row)) for row in head[: first + 1]]
    above_ids = first if first < 20 and sum(has_id) > 0.8 * (len(head) - first) else 0
    count = signs.index(max(signs)) + 1 if max(signs, default=0) > 1 else above_ids
    header = [name.strip() for name in head[count - 1]] if count and any(head[count - 1][1:]) else []
    note(f"Skipping {(skipped := rows.isin(head[:count])).sum()} lines of headings {head[:count] or ''!s:.200}")
    return header, rows[~skipped]


def read_table(rows: pd.Series, header: list[str], given: dict[str, str]) -> pd.DataFrame:
    """A line is an interaction, or has a list of items. A "date" or "time" beside another may be half of the time."""
    free, log = dict(enumerate(header or rows.iloc[0])), pd.DataFrame()
    timelike = {i: cell for i, cell in enumerate(rows.iloc[0]) if re.fullmatch(TIME, cell)}
    width, columns = len(free), ", ".join(f"{i + 1} ({name:.30})" for i, name in free.items())
    refuse(rows[[any(row[width:]) for row in rows]], f"has more than {width} cells. Quote any that hold the separator.")
    for role in sorted(NAMES, key=lambda role: role not in given):
        parts = given.get(role, "").split("+")
        if role in given:
            found = [i for part in parts for i in free if part in (str(i + 1), header and header[i])]
        elif not header:
            found = [i for i in free if i in timelike] if role == "time" else [*free][:1]
        elif (found := [i for i in named(role, header) if i in free]) and free[found[0]].lower() in ("date", "time"):
            found = [i for i in free if re.search(r"(?i)date|time|day|hour|\d[-/.:]", free[i] + timelike.get(i, ""))]
        if role == "time" and (parts == ["none"] or (header and not (found or parts[0]) and log["user"].is_unique)):
            continue
        if not len(found) == len({*found}) == len(parts):
            hint = " Join two with +. If the lines are in order, give --time none." if role == "time" else ""
            raise ValueError(f"it is not clear which column is the {role}. Give --{role} one of {columns}.{hint}")
        cells = [pd.Series([row[i] if i < len(row) else "" for row in rows], rows.index).str.strip() for i in found]
        log[role] = reduce(lambda date, clock: date + " " + clock, cells)
        note(f"Reading the {role} from column " + " and ".join(f"{i + 1} ({free.pop(i):.30})" for i in found))
        refuse(log[role][log[role].str.fullmatch(MISSING)], f"has no {role}, but {{}}. Fill it in, or remove the line.")
    if not log["user"].is_unique:
        return log
    lists = {role: log[role].str.findall(LISTED) for role in log if role != "user"}
    uneven = lists["item"].map(len) != lists.get("time", lists["item"]).map(len)
    refuse(rows[uneven], "lacks a time for each item. If they are in order, give --time none.")
    return log.assign(**lists).explode([*lists]).fillna("").astype(str)


def read_log(rows: pd.Series, header: list[str], given: dict[str, str]) -> pd.DataFrame:
    """A row for each interaction, indexed by its line. A file that is no table has a line for each user."""
    head, users = rows.head(200).tolist(), pd.Series([row[0].strip() for row in rows], rows.index)
    widths, times = {*map(len, head)}, sum(bool(re.fullmatch(TIME, cell)) for cell in head[0])
    recbole = "_list" in "".join(header[1:2]) or (widths == {3} and not times and any(" " in row[1] for row in head))
    described = all(header[2:] or [""]) and not re.search(r"\d", "".join(header)) if header else times == 1
    table = (len(widths) == 1 and (described or not users.is_unique)) or (header and not users.is_unique)
    if given or named("time", header) or named("user", header[1:]) or (table and not recbole):
        return read_table(rows, header, given)
    refuse(rows[users.str.fullmatch(MISSING)], "has items but no user.")
    if users.str.contains(r"\d.*\s|\s.*\d").all() and users.str.split().str[0].is_unique:  # As in "ann 5,6,7".
        return read_log(rows.map(lambda row: re.findall(LISTED, " ".join(row))), header, given)
    note("Reading a line for each user: an id, then items in order of time")
    if recbole or not any(any(row[2:]) for row in head):  # Items share a cell.
        rows = rows.map(lambda row: (row[0], *re.findall(LISTED, " ".join(row[1:]))))
    log = pd.DataFrame({"user": users, "item": rows.str[1:]}).explode("item").fillna("").astype(str)
    log = log.assign(place=log.groupby(level=0).cumcount()).drop_duplicates()  # RecBole repeats a history's start.
    refuse(log["user"][log.duplicated(["user", "place"])], "puts {} on two lines. If it is a table, give --user.")
    return log.assign(item=log["item"].str.strip())


def parse(times: pd.Series, spelling: str) -> pd.Series:
    if spelling in NUMBERS:
        pattern, mark, meaning = NUMBERS[spelling]
        return pd.to_numeric(times.where(times.str.fullmatch(pattern)).str.replace(mark, meaning, regex=True))
    dates = pd.to_datetime(times, format=spelling, errors="coerce", utc=True)
    return dates.where(dates.dt.year.between(1900, 2100))


def order_of(times: pd.Series, given: str | None) -> pd.Series:
    """Each time's rank. One format reads the whole column, and all those that can must agree on the order."""
    times = times.str.rjust(8, "0") if times.str.fullmatch(r"\d{7,8}").all() else times  # 1032023 has lost a zero.
    if not given and re.search("[a-z]{2}|[ESD]T", times.iloc[0]):  # No format reads 1st, Sept, or the names of zones.
        times = times.str.replace(r"(\d)(?:st|nd|rd|th)\b|(Sep)t\b| \(.*\)$", r"\1\2", regex=True)
        times = times.str.replace(rf"\b({'|'.join(ZONES)})\b", lambda zone: f"{ZONES[zone[0]]:+03}00", regex=True)
    shape = reduce(lambda text, pattern: re.sub(pattern, CODES[pattern], text, flags=re.I), CODES, times.iloc[0])
    spellings = [*NUMBERS, "ISO8601", *(shape.format(*o) for o in ORDERS if len(o) == shape.count("{}")), *LIKE_NUMBERS]
    fits = {spelling: parse(times.head(100), spelling).count() for spelling in ([given] if given else spellings)}
    readings = pd.DataFrame({one: parse(times, one) for one in fits if fits[one] == max(fits.values())})
    best = readings[readings.count().idxmax()].sort_values()
    refuse(times[best.isna().sort_index()], "has the time {}. Spell all times alike, or give --time-format.")
    if best.name == "decimal" and not given:  # Such as milliseconds among seconds.
        refuse(best[best > 30 * best.shift().clip(1e7)], "seems to change the unit. If not, give --time-format decimal")
    ranks = readings.dropna(axis=1).apply(pd.Series.rank)
    if ranks.ne(ranks.iloc[:, 0], axis=0).any(axis=None):
        raise ValueError(f"times such as {times.iloc[0]} are ambiguous. Give --time-format one of {[*ranks]}.")
    return ranks.iloc[:, 0]


def without_leading_padding(log: pd.DataFrame) -> pd.DataFrame:
    """Padding starts many histories and is nowhere else. It has a usual name, or brings all to one length."""
    sizes, starts = log["user"].value_counts(), log.drop_duplicates("user")["item"].value_counts()
    for mark in starts.index[:1].union(starts.index.intersection(PADS)):
        marked = (log["item"] == mark) & log.index.duplicated(keep=False)  # An item with its own line is no padding.
        leading = marked.groupby(log["user"]).cummin()
        fills = sizes.nunique() == 1 < len(sizes) and leading.sum() >= 1.5 * starts[mark]
        if leading.sum() >= max(2, len(sizes) / 10) and (fills or mark in PADS) and leading.equals(marked):
            note(f"Taking {mark} for padding")
            return log[~marked]
        if fills and mark in PADS:
            raise ValueError(f"{mark} seems to be both padding and an item. Remove the padding, or write it as NaN.")
    return log


def read_histories(path: Path, encoding: str | None = None, **given: str | None) -> tuple[list[list[int]], int]:
    """Each user's items, numbered as they come, and the number of items. It takes user, item, time and time_format."""
    try:
        data = gzip.decompress(data) if (data := path.read_bytes()).startswith(b"\x1f\x8b") else data
        text = data.decode(encoding or ("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8"))
    except (UnicodeError, LookupError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"it is damaged, or needs --encoding: {error}") from None
    columns = {role: column for role in NAMES if (column := given.get(role))}
    header, rows = split_header(split(text), {name for name in columns.values() if not name.isdigit()})
    if "\0" in text or rows.empty:
        raise ValueError("it is binary, or needs --encoding." if "\0" in text else "it has no users.")
    log = read_log(rows, header, columns)
    refuse(log["item"][log["item"].str.contains("\n")], "closes a quote of an earlier line, so that {} is one item.")
    refuse(log["user"][log["user"].str.lower().isin(filter(str.islower, map(str.lower, header)))], "is another header.")
    if log["item"].head(200).str.fullmatch(r"\[.*,.*\]|\d+([\s,;]+\d+){2,}").mean() > 0.5:
        raise ValueError("its items are lists. Give each user one line, and name the column with --item.")
    if "time" in log:
        log = log.assign(time=order_of(log["time"], given.get("time_format"))).sort_values("time", kind="stable")
        note(f"{log.duplicated(['user', 'time']).sum()} items share a time with the one before, and keep their order")
    log = log[["user", "item"]].apply(lambda ids: ids.str.normalize("NFKC").str.removesuffix(".0"))  # 6.0 is 6.
    (log["user"], users), empty = log["user"].factorize(), log["item"].str.fullmatch(MISSING)
    log = without_leading_padding(without_leading_padding(log[~empty][::-1])[::-1]).sort_values("user", kind="stable")
    log["item"], names = log["item"].factorize()
    if not (usable := [items for items in log.groupby("user")["item"].agg(list) if len(items) >= 3]):
        raise ValueError("it has no user with three items or more.")
    note(f"Leaving out {empty.sum()} empty items, and {len(users) - len(usable)} users with fewer than three items")
    note(f"The first user's items: {' '.join(names[usable[0][:8]])}")
    return usable, len(names)
