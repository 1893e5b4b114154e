"""Files that the libraries behind the readers would get wrong by themselves."""

import pytest


@pytest.mark.parametrize("columns", [("year", "count"), (0, 1), ()])
@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize(
    "title", ["Census of birds", "Birds, Wytham; all plots", "The year and the count"]
)
def test_a_title_does_not_decide_the_delimiter(read, title, delimiter, columns):
    """`pandas.read_csv(sep=None)` takes the delimiter from the first line."""
    table = "year,count\n1960,148\n1961,2.5\n".replace(",", delimiter)
    data = read(f"{title}\n{table}", *columns)
    assert (data.t.tolist(), data.x.tolist()) == ([1960, 1961], [148, 2.5])


@pytest.mark.parametrize("date", ["1970-01-01", "01.01.1970", "1 Jan 1970"])
@pytest.mark.parametrize(
    ("zone", "hour"),
    [("GMT+2", 10), ("UTC+02:00", 10), ("GMT-2", 14), ("UTC-0330", 15.5)],
)
def test_gmt_plus_two_is_ahead_of_utc(read, date, zone, hour):
    """pandas reads GMT+2 as POSIX does, two hours behind."""
    assert read(f"t,x\n{date} 12:00 {zone},1\n", time_unit="hours").t.tolist() == [hour]


def test_a_decimal_comma_never_marks_thousands(read):
    """With `thousands=","`, pandas reads 1,5 as 15."""
    with pytest.raises(ValueError, match=r"line 3.*decimal"):
        read("t;x\n0;1,234.5\n1;1,5\n", "t", "x", decimal=".")


@pytest.mark.parametrize("rows", [2, 500])
@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("población", "cp1252"),
        ("µg/L", "cp1252"),
        ("Größe", "cp1252"),
        ("численность", "cp1251"),
        ("x − y", "utf-8"),
        ("É ½ ㎡", "utf-8"),
    ],
)
def test_a_few_letters_among_many_digits(read, name, encoding, rows):
    """Left to itself, charset-normalizer finds Urdu or Chinese in the Western names."""
    text = f"t;{name}\n" + "".join(f"{i};2,5\n" for i in range(rows))
    assert read(text.encode(encoding), "t", name).x.tolist() == [2.5] * rows


def test_a_workbooks_labels_stay_text(read):
    """By default pandas reads 01 as 1, and NA as missing."""
    rows = [["g", "t", "x"], ["01", 0, 1], ["NA", 0, 2], [1, 0, 3]]
    assert read(rows, "t", "x", "g").labels == ("01", "NA", "1")
