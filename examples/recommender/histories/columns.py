"""Reads a log: a row for each interaction, indexed by its line, with a user, an item and perhaps a time."""

import io
import warnings

import pandas as pd

from histories.layout import MISSING, TIME, Layout, named, note

_LIST = r"\[.*,.*\]|\d+(?:[\s,;]+\d+){2,}"
_ITEM = r"[^\s,;\[\]\"]+"


def _spread(log: pd.DataFrame) -> pd.DataFrame:
    """A row for each item of a user's one line."""
    log = log.explode(list(log.columns[1:])).dropna().astype(str)
    return log[~log["item"].isin(MISSING)]


def read_lines(layout: Layout) -> pd.DataFrame:
    """A line is a user and then items. Lines are no table, since one long history would widen every row."""
    lines = pd.Series(layout.lines, range(1, len(layout.lines) + 1))
    rows = lines.map(layout.cells)
    lines, rows = (column[rows.map(len) > 0] for column in (lines, rows))
    if rows.empty:
        raise ValueError("it has no users.")
    users, items = rows.str[0], rows.str[1:]
    if (users == "").any():
        raise ValueError(f"line {(users == '').idxmax()} has items but no user.")
    if layout.separator and users.str.contains(r"[\s,;]").all() and not lines.str.match(r'\s*"').all():
        rows = lines.str.findall(_ITEM)  # Another mark follows the user.
        users, items = rows.str[0], rows.str[1:]
    elif layout.recbole or (layout.separator and items.map(len).max() <= 1):  # Items share a column.
        items = items.str.join(" ").str.findall(_ITEM)
    elif layout.separator and items.explode().dropna().str.fullmatch(_LIST).sum() > len(rows) / 2:
        raise ValueError("its cells are lists. Say which column holds the items, with --item.")
    elif len(rows) > 4 and rows.map(len).nunique() == 1:
        table = pd.DataFrame(rows.tolist())
        times = [i for i in table if table[i].str.fullmatch(TIME).all()]
        # Long numbers may be the ids of users, but then none of the items is a rating.
        rated = any(table[i].str.fullmatch(r"[0-5](\.0)?").all() for i in table.columns[1:])
        if len(times) == 1 and (times != [0] or rated):
            raise ValueError(f"column {times[0] + 1} seems to hold times. Name the columns with --user and --item.")
    log = pd.DataFrame({"user": users, "item": items})
    if not users.is_unique:  # RecBole may give a line to each beginning of a history.
        longest = items[items.map(len).groupby(users).transform("idxmax")]
        differs = [some != whole[: len(some)] for some, whole in zip(items, longest, strict=True)]
        if any(differs):
            raise ValueError(
                f"user {users[differs].iloc[0]} is on two lines. Give each user one line; or, if a line is one "
                "interaction, name the columns with --user and --item."
            )
        log = log.loc[longest.index.unique()]
    note("Reading a line for each user: an id, then items in order of time")
    return _spread(log)


def _load(layout: Layout) -> pd.DataFrame:
    """Cells as text, with columns numbered from 0."""
    width = max(len(layout.header), *(len(layout.cells(line)) for line in layout.lines[:1000]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            table = pd.read_csv(
                io.StringIO("\n".join(layout.lines)),
                sep=layout.separator or r"\s+",
                names=range(width + 1),  # A line may end in the separator.
                index_col=False,
                dtype=str,
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise ValueError(f"its lines do not make a table. {str(error).strip()}") from None
    table = table.apply(lambda column: column.str.strip()).set_axis(table.index + 1)
    table = table[(table != "").any(axis=1)]
    width = len(layout.header) or width
    if (long := (table.iloc[:, width:] != "").any(axis=1)).any():
        raise ValueError(f"line {long.idxmax()} has more than {width} cells. Quote those that hold the separator.")
    return table.iloc[:, :width]


def _choose(role: str, given: str | None, header: list[str], table: pd.DataFrame, taken: list[int]) -> int | None:
    """The column for a role. Only the time can have none."""
    others = [column for column in table if column not in taken]
    if given in header:
        found = [column for column in others if header[column] == given]
    elif given == "none" and role == "time":
        return None
    elif given:
        found = [column for column in others if str(column + 1) == given]
    elif header:
        found = [column for column in named(role, header) if column in others]
        # A column without a name is the index that pandas writes.
        others = [column for column in others if header[column] and column not in named("rating", header)]
    elif role != "time":
        found = [column for column in others[:1] if not table[column].str.fullmatch(r"\d+[-/]\d+[-/]\d+.*").all()]
    else:
        found = [column for column in others if table[column].head(100).str.fullmatch(TIME).any()]
        if not found and others == [2, 3] and pd.to_numeric(table[2], errors="coerce").between(0, 10).all():
            found = [3]  # After a rating, as in MovieLens.
    if len(found) == 1:
        return found[0]
    if role == "time" and not given and not others:
        return None
    columns = ", ".join(f"{i + 1} ({name:.30})" for i, name in enumerate(header or table.iloc[0]))
    problem = f"--{role} {given} is no column that is free" if given else f"it is not clear which column is the {role}"
    in_order = ", or none if the lines are in order" if role == "time" else ""
    raise ValueError(f"{problem}. Give --{role} the name or number of one{in_order}. The columns are {columns}.")


def read_table(layout: Layout, given: dict[str, str]) -> pd.DataFrame:
    """A line is one interaction, or holds a user's items as a list."""
    table, header = _load(layout), layout.header
    columns: dict[str, int] = {}
    for role in sorted(["user", "item", "time"], key=lambda role: role not in given):
        if (column := _choose(role, given.get(role), header, table, list(columns.values()))) is not None:
            columns[role] = column
    log = pd.DataFrame({role: table[columns[role]] for role in ("user", "item", "time") if role in columns})
    roles = [f"the {role} in column {i + 1}" + (f" ({header[i]})" if header else "") for role, i in columns.items()]
    order = "" if "time" in log else "; taking the file's order for that of time"
    note(f"Reading a table with {', '.join(roles)}{order}")
    if not log["user"].is_unique:
        if log["item"].head(1000).str.fullmatch(_LIST).mean() > 0.5:
            raise ValueError("its items are lists, and a user is on two lines. Give a line to each user or each item.")
        return log
    log = log.assign(**{role: log[role].str.findall(_ITEM) for role in log.columns[1:]})
    if "time" in log and (uneven := log["item"].map(len) != log["time"].map(len)).any():
        raise ValueError(f"line {uneven.idxmax()} lacks a time for each item. If they are in order, give --time none.")
    return _spread(log)
