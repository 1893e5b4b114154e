"""Numbers and dates, as people and spreadsheets write them."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._core.arrays import suggest
from .._core.optional import optional_import

# Raises for the cell at an index, with a description of what is wrong.
Complain = Callable[[int, str], Any]

_MISSING = re.compile(
    r"|[-–—.?*]+|n[./]? ?[ad]\.?( yet)?|<na>|nan|nat|null|none|nil|missing|unknown|\\n"
    r"|no data|not available|#[^\W\d][\w/ ]*[!?]|#n/[ad]|#nv|#div/0!|err:\d+",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\d?(\{0}\d\d)+)?(\{0}\d{{3}})+"
_NUMERIC_DATE = re.compile(
    r"(\d{1,4})([-/.]) ?(\d{1,2})(?:\2 ?(\d{1,4}))?\.?(?:[ T]+(\d.*))?"
)
_MONTH_NAME = re.compile(
    r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE
)
_DAY = 86400.0
SECONDS_IN = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.2425 * _DAY / 12,
    "years": 365.2425 * _DAY,
}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _plain(cell: str) -> str:
    """`cell` without a spreadsheet's text markers or spaces between thousands."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():
        return cell
    cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    cell = (
        unicodedata.normalize("NFKC", cell) if not re.search("[²³¹⁰-⁹]", cell) else cell
    )
    cell = re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", cell.strip())
    cell = re.sub("^[−–]", "-", cell)
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    if _NUMBER.fullmatch(cell) is None:
        return False
    return (
        cell.count(".") < 2
        or re.fullmatch(_GROUPED.format(".") + r"(,\d*)?", cell) is not None
    )


def is_date(cell: str) -> bool:
    if is_number(cell):
        return False
    named = (
        _MONTH_NAME.search(cell)
        and re.search(r"\d\d", cell)
        and len(re.findall(r"[^\W\d]{3,}", cell)) < 3
    )
    return bool(_NUMERIC_DATE.fullmatch(cell) or named)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using as a decimal mark."""
    marks = set()
    for cell in cells:
        if ("." not in cell and "," not in cell) or not is_number(cell):
            continue
        cell = _plain(cell)
        last = max(".,", key=cell.rfind)
        if cell.count(last) > 1:
            marks.add("," if last == "." else ".")
        elif not re.fullmatch(_GROUPED.format(last), cell):
            marks.add(last)
    return marks


def parse_numbers(
    cells: Sequence[str], decimal: Callable[[], str | None], complain: Complain
) -> np.ndarray:
    """NaN where missing. `decimal` gives the decimal mark, or None if it is unclear."""
    values = np.full(len(cells), np.nan)
    mark = decimal() if any("." in cell or "," in cell for cell in cells) else "."
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        text = _plain(cell)
        if not _NUMBER.fullmatch(text):
            complain(i, "is not a number. Correct it, or list it in `missing`")
        if mark is None and re.search("[.,]", text):
            complain(
                i, 'could hold decimals or thousands. Set decimal="." or decimal=","'
            )
        other = "," if mark != "," else "."
        whole, *rest = text.split(mark or ".")
        if (
            len(rest) > 1
            or other in "".join(rest)
            or (other in whole and not re.fullmatch(_GROUPED.format(other), whole))
        ):
            complain(
                i,
                f"does not fit the decimal mark {mark!r}. Correct it, or set `decimal`",
            )
        values[i] = float(
            re.sub("[dD]", "e", ".".join([whole.replace(other, ""), *rest]))
        )
        if not np.isfinite(values[i]):
            complain(i, "is too large a number. Correct it")
    return values


def parse_dates(
    cells: Sequence[str],
    unit: str | None,
    dayfirst: bool | None,
    date_format: str | None,
    complain: Complain,
) -> np.ndarray:
    """Time since the start of 1970 in `unit`; for years, the calendar year."""
    if unit is None:
        complain(0, 'is a date. Say what one unit of time is, such as time_unit="days"')
    if date_format is None and dayfirst is None:
        dayfirst = _day_comes_first(cells, complain)
    moments = []
    for i, cell in enumerate(cells):
        try:
            moments.append(_moment(cell, bool(dayfirst), date_format))
        except (ValueError, OverflowError) as error:
            complain(
                i, f"is not a clear date ({error}). Correct it, or give `date_format`"
            )
    if len({moment.tzinfo is None for moment in moments}) > 1:
        complain(
            0, "and others differ in whether they give a time zone. Give all or none"
        )
    aware = [a if a.tzinfo else a.replace(tzinfo=datetime.UTC) for a in moments]
    return elapsed_in(np.array([moment.timestamp() for moment in aware]), str(unit))


def elapsed_in(seconds: np.ndarray, unit: str) -> np.ndarray:
    plural = unit.lower().removesuffix("s") + "s"
    if plural not in SECONDS_IN:
        raise ValueError(f"Unknown time_unit {unit!r}. {suggest(unit, SECONDS_IN)}")
    if plural != "years":
        return seconds / SECONDS_IN[plural]
    # By the calendar, so that the first of January is a whole number.
    year = np.floor(seconds).astype("datetime64[s]").astype("datetime64[Y]")
    start, end = (
        a.astype("datetime64[s]").astype(float)
        for a in (year, year + np.timedelta64(1, "Y"))
    )
    return 1970 + year.astype(float) + (seconds - start) / (end - start)


def _day_comes_first(cells: Sequence[str], complain: Complain) -> bool:
    matches = [(i, _NUMERIC_DATE.fullmatch(cell)) for i, cell in enumerate(cells)]
    pairs = [
        (i, int(m[1]), int(m[3])) for i, m in matches if m and m[4] and len(m[1]) < 3
    ]
    day_first, month_first = (any(pair[k] > 12 for pair in pairs) for k in (1, 2))
    unclear = [i for i, first, second in pairs if first != second]
    if unclear and day_first == month_first:
        complain(
            unclear[0],
            "could have the day or the month first. Set dayfirst=True or dayfirst=False",
        )
    return day_first


def _moment(cell: str, dayfirst: bool, date_format: str | None) -> datetime.datetime:
    if date_format is not None:
        return datetime.datetime.strptime(cell, date_format)
    if not re.search(r"\d{4}", cell):
        raise ValueError("its year does not have four digits")
    if match := _NUMERIC_DATE.fullmatch(cell):
        first, _, second, third, clock = match.groups()
        if len(first) == 4:
            year, month, day = first, second, third or 1
        else:
            year, (day, month) = third, (first, second) if dayfirst else (second, first)
        cell = f"{int(year or 0):04}-{int(month):02}-{int(day):02} {clock or ''}"
    try:
        return datetime.datetime.fromisoformat(cell.strip())
    except ValueError:
        if match and not match[5]:
            raise
    parser = optional_import("dateutil.parser", "Reading dates")
    return parser.parse(cell, default=datetime.datetime(2000, 1, 1))
