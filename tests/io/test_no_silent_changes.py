"""A row is read as it was written, or an error or a warning names its line."""

import datetime

import numpy as np
import pytest

import jaxdme as dme

NAN = np.nan


@pytest.mark.parametrize(
    "columns", [("t", "x", "site"), (1, 2, 0), (None, None, "site")]
)
@pytest.mark.parametrize("delimiter", ",; \t")
def test_a_label_may_start_with_a_comment_mark(read, columns, delimiter):
    text = "site,t,x\n#1,0,1\n#1,1,2\n# moved the traps\nA,0,3\nA,1,4\n"
    data = read(text.replace(",", delimiter), *columns)
    assert data.group.tolist() == ["#1", "#1", "A", "A"]
    assert data.x.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("#,t,x\n#1,0,1\n#1,1,2\n", ("t", "x", "#")),
        ("# t x\n7 0 1\n8 1 2\n", ("t", "x")),
        ("# t x\n0 1\n# 5 6\n1 2\n", ("t", "x")),
        ("% cover,t\n1,0\n2,1\n", ("t", "% cover")),
        ("t,x\n0,1\n#5,6\n% a, 7\n// b\n1,2\n", ()),
        ("site,t,x\nA,0,1\n# counted by Ann, 2020\nA,1,2\n", ("t", "x", "site")),
        ('t,x,note\n# see,"below\n0,1,a\n1,2,5"\n', ("t", "x")),
        ('t,x,note\n0,1,"wet\n1,2,"a, b"\n', ("t", "x")),
        ('t,x,note\n0,1,"a, b,\n\n# c, d\ne, ""f"""\n1,2,\n', ("t", "x")),
        ('t x note\n0 1 "a ""b""\nc"\n1 2 d\n', ("t", "x")),
        ("t,x,note\n0,1,wet\n1,2,\n", (0, 1)),
        ("g t x\nA 0 1\n# 3 traps lost\n# 5 6\nA 1 2\n", ("t", "x", "g")),
        ("t\tx\n0\t1\t\n1\t2\t\n", ("t", "x")),
        ("site t x\n1 A 0 1\n2 A 1 2\n", ("t", "x")),
    ],
)
def test_comments_quotes_and_notes(read, text, columns):
    data = read(text, *columns)
    assert (data.t.tolist(), data.x.tolist()) == ([0, 1], [1, 2])


def test_a_row_that_may_be_commented_out(read):
    text = "site,t,x\nA,0,1\n#A,1,9\nA,2,3\n"
    with pytest.warns(UserWarning, match="line 3.*left out.*comment_rows") as caught:
        assert read(text, "t", "x", "site").x.tolist() == [1, 3]
    assert caught[0].filename.endswith("conftest.py")
    assert read(text, "t", "x", "site", comment_rows="skip").labels == ("A",)
    assert read(text, "t", "x", "site", comment_rows="data").labels == ("A", "#A")
    with pytest.warns(UserWarning, match="line 4.*read as data"):
        data = read("g,t,x\n1,0,1\n1,1,2\n#1,0,3\n#1,1,4\n", "t", "x", "g")
    assert data.labels == ("1", "#1")


@pytest.mark.parametrize(
    "text",
    [
        't,x,note\n0,1,"wet\n1,2,dry\n2,3,trap 5"\n',
        'note,t,x\n"wet,0,1\ndry,1,2\ntrap 5",2,3\n',
        't,note,x\n0,",1\n1,",2\n2,,3\n',
    ],
)
def test_stray_quotes_hide_no_rows(read, text):
    with pytest.raises(ValueError, match=r"line 2: a quote opens.*multiline=False"):
        read(text, "t", "x")
    assert read(text, "t", "x", multiline=False).x.tolist() == [1, 2, 3]
    assert len(read(text, "t", "x", multiline=True).x) < 3


def test_quotes_within_labels_are_kept(read):
    text = 'g t x\n5" 0 1\n5 0 2\n"a \\"b\\"" 0 3\n"c"d 0 4\n'
    assert read(text, "t", "x", "g").labels == ('5"', "5", 'a "b"', '"c"d')


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_workbooks_numbers_are_not_parsed_again(read, options):
    rows = [["t", "x", "note"], [0, 1.234, "12,5"], [1, 2, None]]
    assert read(rows, "t", "x", **options).x.tolist() == [1.234, 2]
    rows[2][1] = "2,5"
    assert read(rows, "t", "x", **options).x.tolist() == [1.234, 2.5]


def test_nor_are_its_dates(read):
    rows = [["t", "x"], [datetime.date(1970, 1, 2), 1], ["1970-03-01", 2]]
    data = read(rows, time_unit="days", date_format="%Y-%d-%m")
    assert data.t.tolist() == [1, 2]


def test_only_columns_in_use_decide_the_decimal_mark(read):
    assert read("t\tx\tnote\n0\t1.234\t12,5\n", "t", "x").x.tolist() == [1.234]
    assert read("t;x;note\n0,5;1,234;2.5\n", "t", "x").x.tolist() == [1.234]


@pytest.mark.parametrize(
    ("time", "ahead"),
    [
        ("2020-01-01 12:00 GMT+2", 2),
        ("2020-01-01 12:00 UTC-05:00", -5),
        ("2020-01-01 12:00 utc + 5:30", 5.5),
        ("2020-01-01 12:00:00 +0200", 2),
        ("2020-01-01T12:00:00.000−03", -3),
        ("2020-01-01T12:00Z", 0),
        ("2020-01-01 12:00 (GMT-3)", -3),
        ("01.01.2020 12:00 CEST", 2),
        ("1 Jan 2020 12:00 PM EST", -5),
        ("Wed Jan 01 2020 12:00:00 GMT+0100 (Central European)", 1),
        ("Wed Jan 01 12:00:00 -0800 2020", -8),
    ],
)
def test_offsets_from_gmt(read, time, ahead):
    text = f"g,t,x\na,{time},1\nb,2020-01-01 12:00 GMT+0,2\n"
    data = read(text, "t", "x", "g", time_unit="hours")
    assert data.t.tolist() == [438_300 - ahead, 438_300]


def test_the_day_comes_first_in_every_form_of_date(read):
    text = "t;x\n13/01/1970;1\nSun 01/02/1970;2\n02/02/1970, 12:00;3\n"
    assert read(text, time_unit="days").t.tolist() == [12, 31, 32.5]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("2020-01-02 12:00", "time zone"),
        ("2020-01-02 12:00 IST", "zone IST"),
        ("2020-01-02 12:00 CET+1", "not a clear date"),
        ("2020-01-02 12:00 GMT+25", "not a clear date"),
        ("2020-01-02 12.30", "12:30"),
        ("02/02/20 12:00 +0200", "four digits"),
    ],
)
def test_unclear_times_are_refused(read, time, message):
    with pytest.raises(ValueError, match=f"line 3.*{message}"):
        read(f"t,x\n2020-01-01 12:00Z,1\n{time},2\n", time_unit="days")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t;x;note\n0;1,234;2,5\n", {"time": "t", "value": "x"}, "line 2.*decimal"),
        ("g,t,x\n#1,0,1\n#1,1,many\n", {"group": "g"}, "line 3.*not a number"),
        ("x,t\n1,0\n#####,1\n", {"time": "t", "value": "x"}, "line 3.*not a number"),
        (
            "g,0,1\na,1,2,5\n",
            {"time": "header", "group": "g", "value": [1, 2]},
            "line 2",
        ),
        ("t,a,a\n0,1,2\n", {"time": "t", "value": [1, 2]}, "called 'a'"),
        ('x,n\n1,"wet\nNA,5"\n', {"value": "x", "dt": 1}, "line 2: a quote"),
        ('t,x,n\n0,1,"wet\n1,<2,5"\n', {"time": "t", "value": "x"}, "line 2: a quote"),
        ('t,x,m,n\n0,1,a,"b\n1,2,5"\n', {"time": "t", "value": "x"}, "line 2: a quote"),
        ('x\n""\n1\n', {"dt": 1}, "line 2.*blank_rows"),
        ("1\r\r2\r", {"dt": 1}, "line 2.*blank_rows"),
        ([["t", "x"], [0, 1], [1, "=B2*2"]], {}, "line 3.*formula"),
        ([["t", "x"], [0, 1], ["=A2+1", "=B2*2"]], {}, "line 3.*formula"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x\n<0.1\n1\n2\n", {"value": "x", "dt": 1}, "line 2.*units"),
        ("x\n1\n2\ninf\n", {"dt": 1}, "line 4.*footer"),
        ("x\n1\n2\nmany\n", {"dt": 1}, "line 4.*footer"),
        ("t,x\n0,1\n1,2\nTotal,3\n", {}, "line 4.*footer"),
        ("day,x\nMon,1\nTue,2\nTotal,3\n", {"value": "x", "dt": 1}, "line 4.*summary"),
        ("g,t,x\nA,0,1\nA,1,2\nTotal,1,3\n", {"group": "g"}, "line 4.*summary"),
        ("pop,year\n5,1960\n", {}, "line 1.*'year' as the value"),
        ("0,1.5x\n1,2\n2,3\n", {}, "line 1.*header"),
        ("0,1\nt,x\n1,2\n", {"time": "t", "value": "x"}, "line 1.*header"),
        ("t,a,x\n0,1,2\n1,3\n", {"time": "t", "value": "x"}, "line 3.*ends early"),
        ("t,x,n\n0,1,\n1,2,5,\n2,3,\n", {"time": "t", "value": "x"}, "line 3.*comma"),
        ("g,t,x\nA,0,1\n#1,0,many\n", {"group": "g"}, "line 3.*comment_rows"),
        ("g,t,x\nA,0,1\n# B,0,2\n", {"group": "g"}, "line 3.*comment_rows"),
        ("t,x\n2020-01-01 12:00 IST,1\n", {"time_unit": "days"}, "line 2.*IST"),
        ("g,0,5\na,1,2\n", {"time": [0, 5], "group": 0}, "line 1.*header"),
    ],
)
def test_rows_in_doubt_get_a_warning(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "x"),
    [
        ("g,x\nA,\nA,2\nA,\n", {"group": "g"}, [NAN, 2, NAN]),
        ("A,NA\nA,2\nA,3\n", {"group": 0}, [NAN, 2, 3]),
        ("Birds\nA,NA\nA,2\n", {"group": 0}, [NAN, 2]),
        ("id,x\n1,\n2,5\n", {"value": "x"}, [NAN, 5]),
        ("x\nlost\n2\nlost\n", {"missing": "lost"}, [NAN, 2, NAN]),
        ("x\n1E30\n2\n", {"missing": 1e30}, [NAN, 2]),
        ("x\n\n2\n", {"value": "x", "blank_rows": "missing"}, [NAN, 2]),
        ("x\n1\n#why not?\n2\n", {}, [1, 2]),
        ("1.5,wet\n2,\n3,\n", {"value": 0}, [1.5, 2, 3]),
    ],
)
def test_without_times_every_row_keeps_its_step(read, text, options, x):
    np.testing.assert_array_equal(read(text, dt=1, **options).x, x)


def test_a_repeated_header_is_no_trajectory(read):
    data = read("g,0,1\n#1,1,2\ng,0,1\nb,3,4\n", "header", group="g")
    assert data.labels == ("#1", "b")


def test_a_tally_needs_a_value_for_each_column(tmp_path):
    (tmp_path / "a.csv").write_text("t,0,,2\n0,1,5,2\n")
    with pytest.raises(ValueError, match="line 1: column 2"):
        dme.read_snapshots(tmp_path / "a.csv", "t", "header")


def test_a_space_after_a_comma_is_no_delimiter(read):
    data = read("t, x\n0, 4.767\n1, 10.501\n")
    np.testing.assert_allclose(data.x, [4.767, 10.501], rtol=1e-6)


def test_commas_and_spaces_may_both_fit(read):
    with pytest.raises(ValueError, match=r"commas or at spaces.*delimiter"):
        read("0 100,5\n1 200,5\n")
    assert read("0 100,5\n1 200,5\n", delimiter=" ").x.tolist() == [100.5, 200.5]
    assert read("t x\n0 100,5\n1 200,5\n").x.tolist() == [100.5, 200.5]
    assert read("x\n1,5\n2,5\n", dt=1).x.tolist() == [1.5, 2.5]


def test_one_column_between_a_title_and_a_note(read):
    text = "Birds, Wytham\ncount\n1\n2\n\nSource: Smith et al. 2020\n"
    assert read(text, dt=1).x.tolist() == [1, 2]


def test_a_unit_may_look_like_a_missing_value(read):
    with pytest.warns(UserWarning, match="line 2.*units"):
        read("year,x\n,-\n1960,1\n", value="x", dt=1)


def test_a_marked_label_keeps_its_empty_values(read):
    data = read("g,x\n#1,1\n#1,\n#1,3\n", value="x", group="g", dt=1)
    np.testing.assert_array_equal(data.x, [1, NAN, 3])


def test_formulas_that_are_not_read_need_no_result(read):
    rows = [["t", "x", "y"], [0, 1, "=B2"], [1, 2, "=B3"], ["Total", "=B2+B3"]]
    assert read(rows, "t", "x").x.tolist() == [1, 2]
