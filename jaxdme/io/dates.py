"""Columns of dates or durations, as numbers in the user's unit of time.

pandas parses each cell. What it would guess at or get wrong is settled here first: the
order of day and month, the century, and the time zone.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from .._core.checks import suggest
from .cells import Stored
from .options import Format
from .values import is_duration

# Raises an error for the cell at an index, given what is wrong with it.
Refuse = Callable[[int, str], NoReturn]
# Warns of the first cell, given what is wrong with it.
Warn = Callable[[str], None]

_DAY = 86400.0
_SECONDS_IN = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.2425 * _DAY / 12,
    "years": 365.2425 * _DAY,
}
# Hours ahead of UTC. Names with several common meanings, such as CST and IST, are left out.
_ZONES = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2,
    "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
_ZONE = re.compile(
    r"""(?ix)
    # A zone follows a time of day. Only GMT and UTC may follow a date.
    (?P<before> (\d:\d\d([.,]\d+)? | \dT\d{2,6} | \d(?=\ ?[ap]\.?m)) (\ ?[ap]\.?m\.?)?+
      | \d(?=\ \(?(GMT|UTC)) ) \ *\(?
    # It is an offset, which a name may follow, or else a name in capitals.
    ( (GMT|UTC?|Z)?\ ?(?P<sign>[-+−–])\ ?(?P<hours>[01]?\d)(:?(?P<minutes>[0-5]\d))?\)?
      (\ \([^()]*\) | \ (?-i:[A-Z]{3,5}))?
      | (?!JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)
      (?P<name>GMT|UTC|Z|(?-i:[A-Z]{2,5}))\)? )
    # Only the date or its year may come after it.
    (?= $ | ,?\ [\w/.,\ -]*\d{4}$ | ,?\ \d{4}-\d\d-\d\d$ )"""
)
# Such as 31.01.2024 or 1/31/2024.
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})(?!\d)\.?")


def parse_dates(
    cells: Sequence[str], options: Format, refuse: Refuse, warn: Warn
) -> np.ndarray:
    """The time since the start of 1970 in `time_unit`; for years, the calendar year.

    Dates without a time zone are read as if in UTC, so that the result does not depend
    on the computer's own zone.
    """
    if options.time_unit is None:
        refuse(0, 'is a date. Say what one unit of time is, such as `time_unit="days"`')
    dayfirst = options.dayfirst
    if options.date_format is None and dayfirst is None:
        dayfirst = _day_comes_first(cells, refuse)
    seconds = np.zeros(len(cells))
    zones = []
    for i, cell in enumerate(cells):
        try:
            seconds[i], zone = _parse_date(cell, bool(dayfirst), options.date_format)
        except (ValueError, OverflowError) as error:
            fix = "Correct it, or give `date_format`"
            refuse(i, f"is not a clear date ({error}). {fix}")
        zones.append(zone)
    _check_zones(zones, refuse, warn)
    unit = _seconds_in(options.time_unit)
    return _calendar_years(seconds) if unit == _SECONDS_IN["years"] else seconds / unit


def parse_durations(
    cells: Sequence[str], groups: Sequence[str], options: Format, refuse: Refuse
) -> np.ndarray:
    """Durations in `time_unit`. A time of day is the duration since midnight.

    `groups` has the label of each cell, since each group's clock may start again. A cell
    such as 1:30 is hours and minutes, but in a shorter unit than hours it is refused.
    """
    import pandas

    if options.time_unit is None:
        fix = 'Say what one unit of time is, such as `time_unit="hours"`'
        refuse(0, f"is a duration. {fix}")
    unit = _seconds_in(options.time_unit)
    seconds = np.zeros(len(cells))
    for i, cell in enumerate(cells):
        if not is_duration(cell):
            refuse(i, "is not a duration, as other times are. Write it as 36:00:00")
        has_seconds = cell.count(":") == 2
        if not has_seconds and unit < _SECONDS_IN["hours"]:
            cause = "could be hours and minutes, or minutes and seconds"
            refuse(i, f"{cause}. Give all three")
        text = re.sub(r",(?=\d)", ".", cell) if has_seconds else f"{cell}:00"
        seconds[i] = pandas.Timedelta(text).total_seconds()
    if seconds.max() < _DAY:
        _require_one_day(seconds, groups, refuse)
    return seconds / unit


def _require_one_day(times: np.ndarray, groups: Sequence[str], refuse: Refuse) -> None:
    """Refuse times of day that pass midnight, since the later rows would sort first."""
    first: dict[str, float] = {}
    last: dict[str, float] = {}
    for i, (group, now) in enumerate(zip(groups, times, strict=True)):
        falls = last.get(group, now) - now > _DAY / 2
        # Series that are listed one after another each go back to the same start.
        if first.setdefault(group, now) != now and falls:
            fix = "Add the dates, or count the hours on past 24"
            refuse(i, f"may be on the day after the row before it. {fix}")
        last[group] = now


def _seconds_in(unit: str) -> float:
    """The length of a `time_unit`. A month and a year have their mean lengths."""
    plural = unit.lower().removesuffix("s") + "s"
    if plural not in _SECONDS_IN:
        raise ValueError(f"Unknown `time_unit` {unit!r}. {suggest(unit, _SECONDS_IN)}")
    return _SECONDS_IN[plural]


def _calendar_years(seconds: np.ndarray) -> np.ndarray:
    """Years by the calendar, so that each first of January is a whole number."""
    year = np.floor(seconds).astype("datetime64[s]").astype("datetime64[Y]")
    years = (year, year + np.timedelta64(1, "Y"))
    start, end = (a.astype("datetime64[s]").astype(float) for a in years)
    return 1970 + year.astype(float) + (seconds - start) / (end - start)


def _day_comes_first(cells: Sequence[str], refuse: Refuse) -> bool:
    """The order in dates such as 01/02/2024, which only a day over 12 can show.

    The whole column has one order. It is refused if it shows both or neither, unless
    the order makes no difference to any date.
    """
    matches = enumerate(map(_YEAR_LAST.search, cells))
    pairs = [(i, int(match[1]), int(match[3])) for i, match in matches if match]
    day_first = any(first > 12 for _, first, _ in pairs)
    month_first = any(second > 12 for _, _, second in pairs)
    unclear = [i for i, first, second in pairs if first != second]
    if unclear and day_first == month_first:
        fix = "Set `dayfirst=True` or `dayfirst=False`"
        refuse(unclear[0], f"could have the day or the month first. {fix}")
    return day_first


def _parse_date(cell: str, dayfirst: bool, form: str | None) -> tuple[float, str]:
    """The seconds since 1970, and the time zone in which they are counted.

    The zone is "UTC" if the cell's offset is known, and empty if the cell gives none.
    Otherwise it is the name in the cell. pandas never sees the zone, because it reads
    GMT+2 as POSIX does, two hours behind UTC.
    """
    zone = _ZONE.search(cell)
    if form is None or isinstance(cell, Stored):
        clock = _parse_clock(_ZONE.sub(r"\g<before>", cell), dayfirst)
    else:
        clock = datetime.datetime.strptime(cell, form)
        if clock.tzinfo:
            return clock.timestamp(), "UTC"
        # strptime checks the name that %Z stands for, but then ignores it.
        zone = zone if "%Z" in form else None
    seconds = clock.replace(tzinfo=datetime.UTC).timestamp()
    if zone is None:
        return seconds, ""
    if zone["sign"]:
        ahead = 3600 * int(zone["hours"]) + 60 * int(zone["minutes"] or 0)
        return seconds - (ahead if zone["sign"] == "+" else -ahead), "UTC"
    name = zone["name"].upper()
    return seconds - 3600 * _ZONES.get(name, 0), "UTC" if name in _ZONES else name


def _parse_clock(text: str, dayfirst: bool) -> Any:
    """The `pandas.Timestamp` of a date that has no time zone.

    A `ValueError` gives the reason, for a message, if pandas would have to guess.
    """
    import pandas

    # In ISO order, pandas cannot swap the day and the month of one row.
    text = _YEAR_LAST.sub(r"\4-\3-\1" if dayfirst else r"\4-\1-\3", text)
    if not re.search(r"\d{4}", text) or re.match(r"\d\d?[-/.] ?\d", text):
        raise ValueError("its year does not have four digits")
    # pandas would take the 30 of 12:15.30 for a fraction of a minute.
    if re.search(r"\d[ T]+\d\d?(:\d\d)?[.,]\d\d?\b(?![./])", text):
        raise ValueError("its time is not written as 12:30:00")
    clock = pandas.Timestamp(text)
    if clock.tzinfo:
        raise ValueError("its time zone is not written as +01:00, GMT+1 or CET")
    return clock


def _check_zones(zones: list[str], refuse: Refuse, warn: Warn) -> None:
    """Times can be compared only if all are counted in the same zone.

    `zones` is as `_parse_date` gives them. If every time has the same unknown zone, the
    steps between them are still right, so that case is only a warning.
    """
    fix = "Write an offset in its place, such as +01:00"
    unknown = [i for i, zone in enumerate(zones) if zone not in ("", "UTC")]
    others = [i for i, zone in enumerate(zones) if zone != zones[0]]
    if unknown:
        cause = f"is in the zone {zones[unknown[0]]}, whose offset is not certain"
        if others:
            refuse(unknown[0], f"{cause}. {fix}")
        warn(f"{cause}, so all times were read as if in UTC. {fix}")
    if others:
        cause = "and the first time differ in whether they give a time zone"
        refuse(others[0], f"{cause}. Give all or none")
