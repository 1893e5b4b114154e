"""What a cell holds: a missing value, a number, a date, a duration or text.

These tests look at one cell, and accept whatever could be meant as a value, so that a
row with an unclear number or date still counts as data. `table` and `dates` then read
the whole column, and refuse what stays unclear.
"""

import re
import unicodedata
from collections.abc import Iterable

from .cells import Stored

_MISSING = re.compile(
    # As people and programs write it.
    r"|[-–—.?*]+|n[./]? ?[ad]\.?( yet)?|<na>|nan|nat|null|none|nil|missing|unknown|\\n"
    # A spreadsheet's errors, such as #VALUE!, are among the rest.
    r"|no data|not available|#[^\W\d](?-i:[\w/]*|[^a-z]*)[!?]|#n/[ad]|#nv|#div/0!|err:\d+",
    re.IGNORECASE,
)
# The form of a number under each decimal mark. The other mark may group digits, as in
# 1,234,567 or the Indian 12,34,567. pandas is not strict enough here: told that the
# comma marks thousands, it reads 1,5 as 15.
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?=\{decimal}?\d)(\d*|[1-9]\d{{0,2}}(\{other}\d\d)*(\{other}\d{{3}})+)"
        rf"(\{decimal}\d*)?([eEdD][+-]?\d+)?"
    )
    for decimal, other in (".,", ",.")
}
# Such as <0.1, 12*, 3.5g or inf.
_NEARLY_NUMBER = re.compile(
    r"[<>≤≥~≈=(\"$€£ ]*[+-]?([.,]?\d[\d.,]*( ?[^\d/^ ]{1,2}\d*)?|inf(inity)?|∞)",
    re.IGNORECASE,
)
# Such as 2024-01, 31.01.2024 or 1/31/24, and any time of day after it.
_NUMERIC_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}(\1 ?\d{1,4})?\.?(([ T]+|, (?=\d\d?:))\d.*)?"
)
_MONTH_NAME = re.compile(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# As a spreadsheet, Python or pandas writes one: 36:00:00, or 1 day, 12:00:00.
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?-?\d+:[0-5]\d(:[0-5]\d([.,]\d+)?)?")


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or one of the usual spellings of "missing"."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    text = _plain(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_nearly_number(cell: str) -> bool:
    """Whether `cell` is a number with a sign or a unit attached, which may be data."""
    return _NEARLY_NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Whether `cell` is meant as a date, even if it is not a valid or a clear one."""
    cell = _WEEKDAY.sub("", cell)
    if _MONTH_NAME.search(cell) and re.search(r"\d\d", cell):
        # With three words or more, it is a note that mentions a month.
        return len(re.findall(r"[^\W\d]{3,}", cell)) < 3
    return bool(_NUMERIC_DATE.fullmatch(cell)) and not is_number(cell)


def is_duration(cell: str) -> bool:
    """Whether `cell` is a duration or a time of day."""
    return _DURATION.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether `cell` is meant as a number, a date or a duration."""
    return is_number(cell) or is_date(cell) or is_duration(cell)


def to_number(cell: str, decimal: str) -> float | None:
    """The number in `cell`, or None if it has none under the mark `decimal`."""
    if isinstance(cell, Stored):
        decimal = "."
    text = _plain(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    text = text.replace("," if decimal == "." else ".", "").replace(",", ".")
    return float(text.lower().replace("d", "e"))  # Fortran writes an exponent with D.


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that `cells` prove: 1,5 proves the comma, but 1,234 nothing."""
    texts = {_plain(cell) for cell in cells if not isinstance(cell, Stored)}
    fitting = ([a for a in ".," if _NUMBER[a].fullmatch(text)] for text in texts)
    return {marks[0] for marks in fitting if len(marks) == 1}


def _plain(cell: str) -> str:
    """`cell` in plain characters, without spaces or apostrophes between thousands."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():
        return cell  # Most cells need nothing, and this keeps a long file quick.
    cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")  # invisible
    if not re.search("[²³¹⁰-⁹]", cell):  # Normalising would turn 10² into 102.
        cell = unicodedata.normalize("NFKC", cell)
    # A spreadsheet marks a number as text with ="12" or '12.
    cell = re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", cell.strip())
    cell = re.sub("^[−–]", "-", cell)
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)
