"""Reads a table, in which a line is one interaction or holds a user's items as a list."""

import io
import sys
import warnings

import pandas as pd
from layout import LIST, MISSING, TIME, Layout, named, split_list, whole
from pandas.tseries.api import guess_datetime_format


def _load(layout: Layout) -> pd.DataFrame:
    """Cells as text, with columns numbered from 0 and rows by their lines."""
    width = max(len(layout.header), *(len(layout.cells(line)) for line in layout.lines[layout.start :][:1000]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            table = pd.read_csv(
                io.StringIO("\n".join(layout.lines)),
                sep=layout.separator or r"\s+",
                skiprows=layout.start,
                names=range(width + 1),  # A line may end in the separator.
                index_col=False,
                dtype=str,
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise ValueError(f"its lines do not make a table. {str(error).strip()}") from None
    table = table.apply(lambda column: column.str.strip()).set_axis(table.index + layout.start + 1)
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


def _order(times: pd.Series) -> pd.Series:
    """The ranks of numbers or dates."""
    readings = [pd.to_numeric(times, errors="coerce")]
    if readings[0].isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That the other of the two was found.
            forms = {guess_datetime_format(times.iloc[0], dayfirst=day_first) for day_first in (False, True)}
        forms = {form for form in forms if form and not form.startswith(("%Y-", "%Y/%d"))} or {"ISO8601"}
        readings += [pd.to_datetime(times, format=form, errors="coerce", utc=True) for form in forms]
    ranks = [reading.rank(method="dense") for reading in readings if reading.notna().all()]
    if not ranks:
        bad = times[max(readings, key=pd.Series.count).isna()]
        raise ValueError(f"line {bad.index[0]} has the time {bad.iloc[0]!r}. Write all as numbers, or as 2024-12-31.")
    if not ranks[0].equals(ranks[-1]):
        raise ValueError(f"in dates such as {times.iloc[0]}, the day or the month may be first. Write 2024-12-31.")
    return ranks[0]


def _spread_lists(log: pd.DataFrame) -> pd.DataFrame:
    """A row for each item of a user's one line."""
    lists = log.drop(columns="user").map(split_list)
    if "time" in lists and (uneven := lists["item"].map(len) != lists["time"].map(len)).any():
        raise ValueError(f"line {uneven.idxmax()} lacks a time for each item. If they are in order, give --time none.")
    log = lists.assign(user=log["user"]).explode(list(lists)).dropna()
    return log[~log["item"].isin(MISSING)]


def read_table(layout: Layout, given: dict[str, str]) -> list[list[str]]:
    """Each user's items in order of time. Equal times keep the order of the lines."""
    table, header = _load(layout), layout.header
    digits = table.head(2).apply(lambda row: row.str.contains(r"\d").any(), axis=1)
    if not header and list(digits) == [False, True]:
        header, table = list(table.iloc[0]), table.iloc[1:]
    columns: dict[str, int] = {}
    for role in sorted(["user", "item", "time"], key=lambda role: role not in given):
        if (column := _choose(role, given.get(role), header, table, list(columns.values()))) is not None:
            columns[role] = column
    log = pd.DataFrame({role: table[column] for role, column in columns.items()})
    roles = [f"the {role} in column {i + 1}" + (f" ({header[i]})" if header else "") for role, i in columns.items()]
    order = "" if "time" in log else "; taking the file's order for that of time"
    print(f"Reading a table with {', '.join(roles)}{order}", file=sys.stderr)

    if log["user"].is_unique:
        log = _spread_lists(log)
    elif log["item"].head(1000).str.fullmatch(LIST).mean() > 0.5:
        raise ValueError("its items are lists, and a user is on two lines. Give a line to each user, or to each item.")
    for role in log:
        if (missing := log[role].isin(MISSING)).any():
            raise ValueError(f"line {missing.idxmax()} has no {role}. Fill it in, or remove the line.")
    log = log.assign(user=log["user"].map(whole), item=log["item"].map(whole))
    if "time" in log and len(log):
        log = log.assign(time=_order(log["time"]).to_numpy()).sort_values("time", kind="stable")
        if repeated := log.duplicated().sum():
            print(f"Leaving out {repeated} repeats of a user, item and time", file=sys.stderr)
        log = log.drop_duplicates()
        if tied := log.duplicated(["user", "time"]).sum():
            print(f"Keeping the file's order for {tied} items whose time equals the one before", file=sys.stderr)
    return list(log.groupby("user", sort=False)["item"].agg(list))
