"""One table, written in ways chosen at random, must always read the same."""

import csv
import datetime
import io

import numpy as np
import pytest

import jaxdme as dme

MISSING = ["NA", "N/A", "nan", "NULL", "#N/A", "#DIV/0!", "-", "?", ""]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"]


def written(rng, t, x, sites):
    """The file's bytes, and the options that its form calls for."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, dates = pick(",", ";", "\t", "|"), pick(None, None, *DATES)
    decimal, missing = pick(".", "." if delimiter == "," else ","), pick(*MISSING)

    def time(day):
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(int(day))
        return str(day) if dates is None else moment.strftime(dates)

    def value(number):
        return missing if np.isnan(number) else f"{number:.2f}".replace(".", decimal)

    case = pick(str.lower, str.upper, str.title, " {} ".format)
    rows = [[time(t[i]), value(x[i]), sites[i], "ok"] for i in rng.permutation(len(t))]
    rows.insert(rng.integers(len(rows)), pick([], [""] * 4))
    head = [[case(name) for name in ("day", "size", "site", "note")]]
    head += pick([], [["d", "g", "", ""]])
    order = rng.permutation(4)
    text = io.StringIO()
    text.write(pick("", "# A census\n", "Zählung 2020\n\n"))
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([row[i] for i in order] if row else [] for row in head + rows)
    content = text.getvalue().replace("\n", pick("\n", "\r\n", "\r"))
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    return content.encode(encoding), {"time_unit": "days"} if dates else {}


@pytest.mark.parametrize("seed", range(150))
def test_any_way_of_writing_reads_the_same(seed, tmp_path):
    rng = np.random.default_rng(seed)
    t = np.append(20, 20 + np.cumsum(rng.integers(1, 40, 11)))
    x = np.where(
        np.arange(12) == rng.integers(12), np.nan, rng.normal(0, 900, 12).round(2)
    )
    sites = rng.choice(["north", "south, upper", "=1+1"], 12)
    content, options = written(rng, t, x, sites)
    (tmp_path / "a.csv").write_bytes(content)
    data = dme.read_series(tmp_path / "a.csv", "day", "size", "site", **options)
    order = np.argsort(data.t)
    np.testing.assert_array_equal([data.t[order], data.x[order]], [t, x])
    assert data.group[order].tolist() == sites.tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_mangled_files_never_crash(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        content, options = written(rng, 20 + np.arange(3), np.arange(3.0), "abc")
        mangled = bytearray(content)
        for i in rng.integers(len(content), size=3):
            mangled[i] = rng.choice([*b'",;\n.e-\x00\xff9'])
        (tmp_path / "a.csv").write_bytes(mangled)
        columns = ("day", "size", "site") if rng.random() < 0.7 else (0, 1)
        try:
            dme.read_series(tmp_path / "a.csv", *columns, **options)
        except ValueError as error:
            refused += 1
            assert "a.csv" in str(error) or " t = " in str(error)
    assert refused > 100


def test_a_file_past_the_limits_is_refused(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("1\n" * 2_200_000)
    with pytest.raises(ValueError, match="lines"):
        dme.read_series(path, dt=1)
    with path.open("wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(ValueError, match="100 MB"):
        dme.read_series(path, dt=1)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_labels_in_mixed_scripts_need_no_byte_order_mark(read, encoding):
    rng = np.random.default_rng(0)
    letters = list("abXYéüñçабвГαβΔ東京北ひらカ서울אבابت€")
    for _ in range(40):
        labels = sorted(
            {"".join(rng.choice(letters, rng.integers(1, 9))) for _ in "abc"}
        )
        rows = [f"{label},{t},{t + 1}" for label in labels for t in range(2)]
        data = read(
            "\n".join(["site,t,x", *rows]).encode(encoding), "t", "x", group="site"
        )
        assert sorted(data.labels) == labels
