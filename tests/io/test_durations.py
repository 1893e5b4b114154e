import datetime

import numpy as np
import openpyxl
import pytest

import jaxdme as dme

HOURS = [0, 6.5, 24, 36.25, 60]


def test_a_workbook_of_durations(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "cells"])
    for i, hours in enumerate(HOURS):
        book.active.append([datetime.timedelta(hours=hours), 10 + i])
    book.save(tmp_path / "growth.xlsx")
    data = dme.read_series(
        tmp_path / "growth.xlsx", "elapsed", "cells", time_unit="hours"
    )
    np.testing.assert_allclose(data.t, HOURS)
    np.testing.assert_array_equal(data.x, 10 + np.arange(5))


def read(tmp_path, times, **options):
    rows = "".join(f'"{time}",{i}\n' for i, time in enumerate(times))
    (tmp_path / "a.csv").write_text(f"t,n\n{rows}")
    return dme.read_series(tmp_path / "a.csv", "t", "n", **options)


@pytest.mark.parametrize(
    "times",
    [
        ["0:00:00", "6:30:00", "24:00:00", "36:15:00", "60:00:00"],
        ["00:00", "06:30", "24:00", "36:15", "60:00"],
        [datetime.timedelta(hours=hours) for hours in HOURS],
        ["0 days 00:00:00", "0 days 06:30:00", "1 days 00:00:00", "1 days 12:15:00"],
    ],
)
def test_durations_as_text(tmp_path, times):
    data = read(tmp_path, times, time_unit="days")
    np.testing.assert_allclose(24 * data.t, HOURS[: len(times)])


@pytest.mark.parametrize(
    ("times", "unit", "words"),
    [
        (["0:00:00", "1:00:00"], None, "is a duration.*time_unit"),
        (["0:00", "1:30"], "minutes", "minutes and seconds"),
        (["22:00:00", "23:00:00", "0:30:00"], "hours", "line 4.*day after"),
        (["0:00:00", "1:00:00", "2"], "hours", "line 4.*not a duration"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, times, unit, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, times, time_unit=unit)
