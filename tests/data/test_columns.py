import datetime

import numpy as np
import pandas
import polars
import pytest

import jaxdme as dme

COLUMNS = {"t": [0, 1, 0, 2], "x": [3, None, 5, 6], "site": ["a", "a", "b", "b"]}
DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    "frame",
    [
        pandas.DataFrame(COLUMNS, index=[7, 5, 3, 1]),
        pandas.DataFrame(COLUMNS).convert_dtypes().astype({"site": "category"}),
        polars.DataFrame(COLUMNS),
        COLUMNS | {"x": np.ma.masked_equal([3, -1, 5, 6], -1)},
    ],
)
def test_columns_of_other_libraries(frame):
    t, x = frame["t"], frame["x"]
    series = dme.TimeSeries(t, x, frame["site"], dme.GaussianNoise(x))
    assert series.group.tolist() == COLUMNS["site"]
    for found in (
        series.x,
        series.noise.sd,
        dme.Snapshots(t, x).x,
        dme.Moments(t, x).mean,
    ):
        np.testing.assert_array_equal(found, [3, np.nan, 5, 6])


@pytest.mark.parametrize("kind", [dme.TimeSeries, dme.Snapshots, dme.PiecewiseLinear])
@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        polars.Series(DAYS),
        pandas.Series(pandas.to_datetime(DAYS)),
        pandas.to_datetime(DAYS, utc=True),
        np.arange(4).astype("timedelta64[h]"),
    ],
)
def test_dates_are_not_taken_for_numbers(kind, dates):
    with pytest.raises(TypeError, match="dates or durations"):
        kind(dates, [1, 2, 3, 4])


def test_groups_too_ragged_to_pad_are_refused():
    group = np.maximum(np.arange(20_000), 10_000)
    with pytest.raises(ValueError, match="limit of 50,000,000"):
        dme.TimeSeries(np.arange(20_000), np.ones(20_000), group)
