"""Puts times in order: numbers, or dates in any spelling that is not ambiguous."""

import warnings

import pandas as pd

_OFFSETS = {"UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_OFFSETS |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_ZONE = r"(?<![A-Z])(UTC|MSK|(?!SAT|OCT|SEPT)[A-Z]{2,3}T)\b"
_DATE = r"^(\d\d?)[-/., ]+(\d\d?)[-/., ]+(\d{4}|\d\d)(?![\d:]),?"
# What pandas would refuse or misread, and what to write for it.
_RESPELLINGS = {
    r"^\[|\]$|\s*[(\[].*": "",  # Brackets, and the zone's name in them.
    r"(UTC|GMT)(?=[+-])|(?<=[+-]\d{4}) [A-Z]+$": "",  # A zone's name beside its offset.
    r"(?<=/\d{4}):|日": " ",
    r"[年月]": "-",
    r"^(\d+),(\d+)$": r"\1.\2",
}


def _dates(text: pd.Series) -> pd.Series:
    """Of dates that have the year first, or the month's name."""
    text = text.replace({r"^([0-6]\d)-(?=\d)": r"20\1-", r"^([7-9]\d)-(?=\d)": r"19\1-"}, regex=True)
    text = text.mask(text.str.match(r"\d{4}\D(1[3-9]|[23]\d)"))  # pandas would take such a month for the day.
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if dates.notna().all():
        return dates
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # pandas 2 only warns as it drops a zone that it does not know.
        return pd.to_datetime(text, format="mixed", errors="coerce", utc=True)


def _readings(times: pd.Series) -> list[pd.Series]:
    if (numbers := pd.to_numeric(times, errors="coerce")).notna().all():
        return [numbers]
    usual = pd.to_datetime(times.str.removesuffix(" UTC"), format="ISO8601", errors="coerce", utc=True)
    if usual.notna().all():
        return [usual]
    for pattern, spelling in _RESPELLINGS.items():
        times = times.str.replace(pattern, spelling, regex=True)
    one_zone = times.str.extract(_ZONE)[0].nunique(dropna=False) == 1  # Then it has no bearing on the order.
    offsets = {name: f"{hours:+03}00" for name, hours in _OFFSETS.items()}
    times = times.str.replace(_ZONE, lambda zone: "" if one_zone else offsets.get(zone[0], "?"), regex=True).str.strip()
    years = times.str.extract(_DATE)[2].dropna()
    orders = [r"\3-\2-\1", r"\3-\1-\2", r"\1-\2-\3"][: 1 if years.empty else 2 if years.str.len().max() == 4 else 3]
    dates = [_dates(times.str.replace(_DATE, order, regex=True)) for order in orders]
    return [pd.to_numeric(times, errors="coerce"), *dates]


def order_of(times: pd.Series, time_format: str | None) -> pd.Series:
    """Each time's rank. All the readings that fit every line must agree on it."""
    if time_format:
        readings = [pd.to_datetime(times, format=time_format, errors="coerce", utc=True)]
    else:
        readings = _readings(times)
    ranks = [reading.rank(method="dense") for reading in readings if reading.notna().all()]
    way_out = "Say how they are written, as in --time-format '%d/%m/%Y %H:%M'."
    if not ranks:
        bad = times[max(readings, key=pd.Series.count).isna().to_numpy()]
        raise ValueError(f"line {bad.index[0]} has the time {bad.iloc[0]!r}. Spell all times in one way. {way_out}")
    if not all(map(ranks[0].equals, ranks)):
        raise ValueError(f"in dates such as {times.iloc[0]}, it is not clear which is the day or the month. {way_out}")
    return ranks[0]
