"""Reads users' histories from a log, whatever its layout. Nothing in this folder is about training."""

import csv
from pathlib import Path

import pandas as pd

from histories.columns import read_lines, read_table
from histories.layout import MISSING, decode, find_layout, note
from histories.times import order_of

_PADS = {"0", "-1", "<pad>", "[pad]", "pad"}


def _in_order(log: pd.DataFrame, time_format: str | None) -> pd.DataFrame:
    """Equal times keep the order of the lines."""
    log = log.assign(time=order_of(log["time"], time_format).to_numpy()).sort_values("time", kind="stable")
    if repeated := log.duplicated().sum():
        note(f"Leaving out {repeated} lines with the user, item and time of another")
    log = log.drop_duplicates()
    if tied := log.duplicated(["user", "time"]).sum():
        note(f"Keeping the file's order for {tied} items whose time equals the one before")
    return log


def _without_leading_padding(log: pd.DataFrame) -> pd.DataFrame:
    """Padding is an id that many histories start with, over and over, and that none has anywhere else."""
    users = log.groupby("user")
    place, one_length, many = users.cumcount(), users.size().nunique() == 1, max(2, users.ngroups / 10)
    starts = log["item"][place == 0].value_counts()
    for mark in starts.index[starts.index.str.lower().isin(_PADS) | (starts >= many)]:
        marked, usual = log["item"] == mark, mark.lower() in _PADS
        leading = marked.groupby(log["user"]).cummin()
        doubled = leading[place == 1].sum()
        fills = one_length and doubled >= many
        if leading.equals(marked) and (fills or (usual and (doubled or starts[mark] >= many))):
            note(f"Taking {mark} for padding")
            return log[~marked]
        if usual and fills and 2 * doubled > starts[mark]:
            raise ValueError(f"{mark} seems to be both padding and an item. Remove the padding, or write it as NaN.")
    return log


def read_histories(
    path: Path,
    encoding: str | None = None,
    user: str | None = None,
    item: str | None = None,
    time: str | None = None,
    time_format: str | None = None,
) -> tuple[list[list[int]], int]:
    """Returns the histories, with items numbered from 0 as they come, and the number of items.

    ``user``, ``item`` and ``time`` choose a table's columns, by name or by number from 1. Ids are any text.
    """
    given = {role: column for role, column in {"user": user, "item": item, "time": time}.items() if column}
    try:
        layout = find_layout(decode(path.read_bytes(), encoding), given)
        log = read_table(layout, given) if layout.is_table else read_lines(layout)
        for role in log:
            if (missing := log[role].isin(MISSING)).any():
                raise ValueError(f"line {missing.idxmax()} has no {role}. Fill it in, or remove the line.")
        if time_format and "time" not in log:
            raise ValueError("--time-format is given, but no column holds times. Name one with --time.")
        # A table with empty cells writes that column's whole numbers with a point.
        log = log.assign(**{role: log[role].replace(r"^(\d+)\.0$", r"\1", regex=True) for role in ("user", "item")})
        log = (_in_order(log, time_format) if "time" in log and len(log) else log).reset_index(drop=True)
        log["user"] = log["user"].factorize()[0]
        for _ in ("end", "start"):
            log = _without_leading_padding(log[::-1])
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    log = log.sort_values("user", kind="stable")
    log["item"], names = log["item"].factorize()
    histories = log.groupby("user")["item"].agg(list)
    usable = [history for history in histories if len(history) >= 3]
    if not usable:
        raise ValueError(f"{path} has no user with three items or more.")
    note(f"The first user's items: {' '.join(names[usable[0][:8]])}")
    if len(usable) < len(histories):
        note(f"Leaving out {len(histories) - len(usable)} users with fewer than three items")
    return usable, len(names)
