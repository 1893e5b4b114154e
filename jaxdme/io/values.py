"""What a cell holds, and numbers as people and spreadsheets write them."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .cells import Formula, StoredNumber

# Raises or warns for the cell at an index, with a description of what is wrong.
Report = Callable[[int, str], Any]

_MISSING = re.compile(
    r"|[-–—.?*]+|n[./]? ?[ad]\.?( yet)?|<na>|nan|nat|null|none|nil|missing|unknown|\\n"
    r"|no data|not available|#[^\W\d](?-i:[\w/]*|[^a-z]*)[!?]|#n/[ad]|#nv|#div/0!|err:\d+",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?")
# Digits in groups, as in 1,234,567 or the Indian 12,34,567. {0} is the mark between them.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\d?(\{0}\d\d)+)?(\{0}\d{{3}})+"
NUMERIC_DATE = re.compile(
    r"(\d{1,4})([-/.]) ?(\d{1,2})(?:\2 ?(\d{1,4}))?\.?(?:(?:[ T]+|, (?=\d\d?:))(\d.*))?"
)
# As a spreadsheet, Python or pandas writes one: 36:00:00, or 1 day, 12:00:00.
DURATION = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<minus>-)?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
)
_MONTH_NAME = re.compile(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
# Such as <0.1, 12*, 3.5g or inf.
_NEARLY_NUMBER = re.compile(
    r"[<>≤≥~≈=(\"$€£ ]*[+-]?([.,]?\d[\d.,]*( ?[^\d/^ ]{1,2}\d*)?|inf(inity)?|∞)",
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _plain(cell: str) -> str:
    """`cell` without a spreadsheet's text markers or spaces between thousands."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():
        return cell
    cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    if not re.search("[²³¹⁰-⁹]", cell):  # Normalising would turn 10² into 102.
        cell = unicodedata.normalize("NFKC", cell)
    cell = re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", cell.strip())
    cell = re.sub("^[−–]", "-", cell)
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    if _NUMBER.fullmatch(cell) is None:
        return False
    grouped = _GROUPED.format(".") + r"(,\d*)?"
    return cell.count(".") < 2 or re.fullmatch(grouped, cell) is not None


def is_nearly_number(cell: str) -> bool:
    return _NEARLY_NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    if is_number(cell):
        return False
    cell = _WEEKDAY.sub("", cell)
    named = _MONTH_NAME.search(cell) and re.search(r"\d\d", cell)
    # With three words or more, it is a note that mentions a month.
    named = named and len(re.findall(r"[^\W\d]{3,}", cell)) < 3
    return bool(NUMERIC_DATE.fullmatch(cell) or named)


def is_duration(cell: str) -> bool:
    return DURATION.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    return is_date(cell) or is_duration(cell)


def is_value(cell: str) -> bool:
    """Whether `cell` is meant as a number, a date or a duration."""
    return is_number(cell) or is_time(cell) or isinstance(cell, Formula)


def _has_mark(cell: str) -> bool:
    return ("." in cell or "," in cell) and not isinstance(cell, StoredNumber)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using as a decimal mark."""
    marks = set()
    for cell in cells:
        if not _has_mark(cell) or not is_number(cell):
            continue
        cell = _plain(cell)
        last = max(".,", key=cell.rfind)
        if cell.count(last) > 1:
            marks.add("," if last == "." else ".")
        elif not re.fullmatch(_GROUPED.format(last), cell):
            marks.add(last)
    return marks


def parse_numbers(
    cells: Sequence[str], decimal: Callable[[], str | None], refuse: Report
) -> np.ndarray:
    """NaN where missing. `decimal` gives the decimal mark, or None if it is unclear."""
    values = np.full(len(cells), np.nan)
    mark = decimal() if any(map(_has_mark, cells)) else "."
    for i, cell in enumerate(cells):
        if not is_missing(cell):
            values[i] = _parse_number(cell, mark, functools.partial(refuse, i))
    return values


def _parse_number(cell: str, mark: str | None, refuse: Callable[[str], Any]) -> float:
    if isinstance(cell, StoredNumber):
        return float(cell)
    text = _plain(cell)
    if not _NUMBER.fullmatch(text):
        refuse("is not a number. Correct it, or list it in `missing`")
    if mark is None and re.search("[.,]", text):
        refuse('could hold decimals or thousands. Set decimal="." or decimal=","')
    other = "," if mark != "," else "."  # the mark between thousands
    whole, point, decimals = text.partition(mark or ".")
    in_groups = other not in whole or re.fullmatch(_GROUPED.format(other), whole)
    if "." in decimals or "," in decimals or not in_groups:
        refuse(f"does not fit the decimal mark {mark!r}. Correct it, or set `decimal`")
    text = whole.replace(other, "") + ("." if point else "") + decimals
    value = float(re.sub("[dD]", "e", text))  # Fortran writes an exponent with D.
    if not np.isfinite(value):
        refuse("is too large a number. Correct it")
    return value
