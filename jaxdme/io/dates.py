"""Dates, durations, clock times and their offsets from UTC."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.checks import suggest
from .._core.optional import optional_import
from .cells import StoredDate
from .options import Format
from .values import DURATION, NUMERIC_DATE, Report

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

_PARTS = "days", "hours", "minutes", "seconds"

# Hours ahead of UTC. Names with several common meanings, such as CST, IST and BST, are left out.
_ZONES = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2,
    "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
_OFFSET = r"(?P<sign>[-+−–]) ?(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_CLOCK = r"(?:\d:\d\d(?:[.,]\d+)?|\dT\d{2,6}|\d(?= ?[ap]\.?m))(?: ?[ap]\.?m\.?)?+"
# dateutil reads GMT+2 as POSIX does, two hours behind, and ignores most names of zones.
_ZONE = re.compile(
    rf"(?:{_CLOCK}|\d(?= \(?(?:GMT|UTC)))"
    rf"(?P<zone> *\(?(?:(?:GMT|UTC?|Z)? ?{_OFFSET}\)?(?: \([^()]*\)| (?-i:[A-Z]{{3,5}}))?"
    r"|(?P<name>GMT|UTC|Z|(?-i:(?!MAY|JAN|FEB|MAR|APR|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]{2,5}))\)?))"
    r"(?=$|,? [\w/., -]*\d{4}$|,? \d{4}-\d\d-\d\d$)",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})(?!\d)\.?")


class _Time(NamedTuple):
    clock: datetime.datetime
    unknown_zone: str = ""


def parse_dates(
    cells: Sequence[str], options: Format, refuse: Report, warn: Report
) -> np.ndarray:
    """Time since the start of 1970 in `time_unit`; for years, the calendar year."""
    if options.time_unit is None:
        refuse(0, 'is a date. Say what one unit of time is, such as time_unit="days"')
    dayfirst = options.dayfirst
    if options.date_format is None and dayfirst is None:
        dayfirst = _day_comes_first(cells, refuse)
    times = []
    for i, cell in enumerate(cells):
        try:
            times.append(_parse_time(cell, bool(dayfirst), options.date_format))
        except (ValueError, OverflowError) as error:
            fix = "Correct it, or give `date_format`"
            refuse(i, f"is not a clear date ({error}). {fix}")
    _check_zones(times, refuse, warn)
    clocks = (time.clock for time in times)
    aware = [a if a.tzinfo else a.replace(tzinfo=datetime.UTC) for a in clocks]
    seconds = np.array([clock.timestamp() for clock in aware])
    return _in_unit(seconds, str(options.time_unit))


def parse_durations(
    cells: Sequence[str], groups: Sequence[str], options: Format, refuse: Report
) -> np.ndarray:
    """In `time_unit`. A time of day is the duration since midnight."""
    if options.time_unit is None:
        fix = 'Say what one unit of time is, such as time_unit="hours"'
        refuse(0, f"is a duration. {fix}")
    unit = _SECONDS_IN[_plural(str(options.time_unit))]
    seconds = np.zeros(len(cells))
    for i, cell in enumerate(cells):
        match = DURATION.fullmatch(cell)
        if match is None:
            refuse(i, "is not a duration, as other times are. Write it as 36:00:00")
            continue
        if match["seconds"] is None and unit < _SECONDS_IN["hours"]:
            refuse(
                i, "could be hours and minutes, or minutes and seconds. Give all three"
            )
        parts = [(match[name] or "0").replace(",", ".") for name in _PARTS]
        days, *rest = (
            float(a) * _SECONDS_IN[k] for a, k in zip(parts, _PARTS, strict=True)
        )
        seconds[i] = days + (-1 if match["minus"] else 1) * sum(rest)
    if seconds.max() < _DAY:
        _require_one_day(seconds, groups, refuse)
    return seconds / unit


def _require_one_day(
    seconds: np.ndarray, groups: Sequence[str], refuse: Report
) -> None:
    """A clock that passes midnight would put the later rows first."""
    first: dict[str, float] = {}
    last: dict[str, float] = {}
    for i, (group, now) in enumerate(zip(groups, seconds, strict=True)):
        falls = last.get(group, now) - now > _DAY / 2
        # Series that are listed one after another each go back to the same start.
        if first.setdefault(group, now) != now and falls:
            fix = "Add the dates, or count the hours on past 24"
            refuse(i, f"may be on the day after the row before it. {fix}")
        last[group] = now


def _plural(unit: str) -> str:
    plural = unit.lower().removesuffix("s") + "s"
    if plural not in _SECONDS_IN:
        raise ValueError(f"Unknown time_unit {unit!r}. {suggest(unit, _SECONDS_IN)}")
    return plural


def _in_unit(seconds: np.ndarray, unit: str) -> np.ndarray:
    plural = _plural(unit)
    if plural != "years":
        return seconds / _SECONDS_IN[plural]
    # By the calendar, so that the first of January is a whole number.
    year = np.floor(seconds).astype("datetime64[s]").astype("datetime64[Y]")
    years = (year, year + np.timedelta64(1, "Y"))
    start, end = (a.astype("datetime64[s]").astype(float) for a in years)
    return 1970 + year.astype(float) + (seconds - start) / (end - start)


def _check_zones(times: list[_Time], refuse: Report, warn: Report) -> None:
    """Times can be compared if all have a known offset, or all are on one clock."""
    names = [time.unknown_zone for time in times]
    if unknown := next(filter(None, names), None):
        cause = f"is in the zone {unknown}, whose offset is not certain"
        fix = "Write an offset in its place, such as +01:00"
        if len(set(names)) > 1:
            refuse(names.index(unknown), f"{cause}. {fix}")
        warn(0, f"{cause}, so all times were read as if in UTC. {fix}")
    naive = [time.clock.tzinfo is None for time in times]
    if len(set(naive)) > 1:
        cause = "and the first time differ in whether they give a time zone"
        refuse(naive.index(not naive[0]), f"{cause}. Give all or none")


def _day_comes_first(cells: Sequence[str], refuse: Report) -> bool:
    matches = [(i, _YEAR_LAST.search(cell)) for i, cell in enumerate(cells)]
    pairs = [(i, int(m[1]), int(m[3])) for i, m in matches if m]
    day_first = any(first > 12 for _, first, _ in pairs)
    month_first = any(second > 12 for _, _, second in pairs)
    unclear = [i for i, first, second in pairs if first != second]
    if unclear and day_first == month_first:
        fix = "Set dayfirst=True or dayfirst=False"
        refuse(unclear[0], f"could have the day or the month first. {fix}")
    return day_first


def _parse_time(cell: str, dayfirst: bool, date_format: str | None) -> _Time:
    if isinstance(cell, StoredDate):
        return _Time(datetime.datetime.fromisoformat(cell))
    zone = _ZONE.search(cell)
    if date_format is not None:
        clock = datetime.datetime.strptime(cell, date_format)
        # strptime checks a zone's name, but then ignores it.
        if clock.tzinfo or "%Z" not in date_format:
            return _Time(clock)
    elif zone is None:
        clock = _clock(cell, dayfirst)
    else:
        clock = _clock(cell[: zone.start("zone")] + cell[zone.end() :], dayfirst)
    if zone is None:
        return _Time(clock)
    if clock.tzinfo:
        raise ValueError("it gives two time zones")
    if zone["sign"]:
        hours = int(zone["hours"]) + int(zone["minutes"] or 0) / 60
        hours *= 1 if zone["sign"] == "+" else -1
    elif (hours := _ZONES.get(zone["name"].upper())) is None:
        return _Time(clock, zone["name"])
    offset = datetime.timezone(datetime.timedelta(hours=hours))
    return _Time(clock.replace(tzinfo=offset))


def _clock(cell: str, dayfirst: bool) -> datetime.datetime:
    """A date without its zone. Numeric ones are put in ISO order, so none is guessed."""
    if not re.search(r"\d{4}", cell):
        raise ValueError("its year does not have four digits")
    order = r"\4-\3-\1" if dayfirst else r"\4-\1-\3"
    cell = _YEAR_LAST.sub(order, cell)
    if match := NUMERIC_DATE.fullmatch(cell):
        year, _, month, day, time = match.groups()
        if len(year) < 4:
            raise ValueError("its year does not have four digits")
        # Python would take the 30 of 12.30 or 12:15.30 for a fraction of a second.
        if time and re.match(r"\d\d?(:\d\d)?[.,]\d", time):
            raise ValueError("its time is not written as 12:30:00")
        cell = f"{year}-{int(month):02}-{int(day or 1):02} {time or ''}"
    elif re.fullmatch(r"\d{4}-\d\d-\d\d[-+].*", cell):
        raise ValueError("it has an offset but no time of day")
    try:
        return datetime.datetime.fromisoformat(cell.strip())
    except ValueError:
        if match and not match[5]:
            raise
    parser = optional_import("dateutil.parser", "Reading dates")
    return parser.parse(cell, default=datetime.datetime(2000, 1, 1), tzinfos=_only_utc)


def _only_utc(name: str | None, offset: int | None) -> datetime.tzinfo | None:
    """Keeps dateutil from guessing at a zone that `_ZONE` did not recognise."""
    if offset == 0:
        return datetime.UTC
    if name or offset:
        raise ValueError("its time zone is not written as +01:00, GMT+1 or CET")
    return None
