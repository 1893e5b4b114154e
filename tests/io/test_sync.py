import gzip

import numpy as np
import pytest

import jaxdme as dme
from jaxdme.io import sync

SYNC = (
    "#chr\tpos\tref\tF20a\tF0a\tF0b\n"
    "2L\t10\tA\t10:30:1:0:5:5\t35:5:0:0:0:0\t30:6:0:0:0:0\n"
    "\n"
    "X\t7\tc\t0:0:9:2:0:0\t0:0:3:20:0:0\t.:.:.:.:.:.\r\n"
)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_counts_times_and_labels(tmp_path, pack):
    path = tmp_path / "a.sync"
    path.write_bytes(pack(SYNC.encode()))
    data = dme.read_sync(path, [20, 0, 0], ["a", "a", "b"])
    assert data.labels == tuple(
        (locus, name) for locus in [("2L", 10, "T"), ("X", 7, "C")] for name in "ab"
    )
    assert data.t.tolist() == [0, 20, 0] * 2
    np.testing.assert_array_equal(data.x, [5, 30, 6, 3, 9, np.nan])
    assert data.noise.trials.tolist() == [40, 40, 36, 23, 11, 0]
    counted = dme.read_sync(path, [20, 0, 1], allele="reference")
    np.testing.assert_array_equal(counted.x, [35, 30, 10, 3, np.nan, 9])


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("35:5:0:0:0:0\t", "", "line 2 has 2 samples, but there are 3"),
        ("35:5:0:0:0:0", "35:5:0:0", "line 2 has '35:5:0:0' where six counts"),
        ("35:5", "35:-5", "six counts"),
        ("X\t7", "X\tseven", "line 4 has 'seven' where a position"),
        ("2L\t10", "2L\tten", "line 2 has 'ten' where a position"),
        ("2L\t10", "2L\t1.23457E+07", "line 2 .* a spreadsheet has rounded"),
        ("2L\t10", "2L\t10.5", "not a whole number"),
        ("30:6:0:0:0:0", "30:6:0:0:0:0\t1:1:0:0:0:0", "line 2 has 4 samples"),
        ("30:6:0:0:0:0", "30:6:0:0:0:0:4", "six counts"),
        ("X\t7", "2L\t10", "position 10 of '2L' twice"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, text):
    path = tmp_path / "a.sync"
    path.write_text(SYNC.replace(old, new))
    with pytest.raises(ValueError, match=text):
        dme.read_sync(path, [0, 1, 2])


@pytest.mark.parametrize(
    "text",
    [
        "2L\t5002\tA\t70:10:0:0:0:0\t40:45:1:0:0:0\t0.609\t0.1\n",
        "2L 5002 A 70:10:0:0:0:0 40:45:1:0:0:0 1:2=0.03 -1e-05 NA\n",
        "chr\tpos\tref\tF0\tF60\n2L\t5002\tA\t70:10:0:0:0:0\t40:45:1:0:0:0\n",
        '"chr","pos"\n"2L",5002,"A","70:10:0:0:0:0","40:45:1:0:0:0"\n,,,,\n',
        '"2L"\t"5002"\t"A"\t"70:10:0:0:0:0"\t"40:45:1:0:0:0"',
        "2L;5.002E+03;a;70:10:0:0:0:0;40:45:1:0:0:0\r\n",
    ],
)
def test_a_line_as_other_tools_write_it(tmp_path, text):
    (tmp_path / "a.sync").write_text(text)
    data = dme.read_sync(tmp_path / "a.sync", [0, 60], allele="reference")
    assert data.labels == (("2L", 5002, "A"),) and data.left_out == {}
    assert (data.x.tolist(), data.noise.trials.tolist()) == ([70, 40], [80, 85])


def test_what_is_left_out_is_counted(tmp_path):
    path = tmp_path / "a.sync"
    path.write_text(
        "2L 1 A 40:40:0:0:0:0 40:4:0:0:0:36\n"
        "2L 2 A 80:0:0:0:0:0 80:0:1:0:0:0\n"
        "2L 3 N 70:10:0:0:0:0 40:45:0:0:0:0\n"
        "a;b 1e+05 A 70:10:0:0:0:1 40:45:0:0:0:2\n"
    )
    with pytest.warns(UserWarning, match="Of 4 lines .* 1 with deletions"):
        data = dme.read_sync(path, [0, 60], allele="reference")
    assert data.labels == (("a;b", 100_000, "A"),)
    assert data.left_out == {
        "no reference base": 1,
        "deletions": 1,
        "too few reads of a second allele": 1,
    }
    with pytest.warns(UserWarning, match="left out: 1 with deletions.$"):
        data = dme.read_sync(path, [0, 60], min_count=1)
    assert [a.position for a in data.labels] == [2, 3, 100_000]
    with pytest.raises(ValueError, match=r"no locus.* 3 with too few reads"):
        dme.read_sync(path, [0, 60], min_count=100)


def test_pools_follow_their_samples(tmp_path):
    path = tmp_path / "a.sync"
    path.write_text(SYNC)
    data = dme.read_sync(path, [20, 0, 0], ["a", "a", "b"], pool=[50, 60, 70])
    assert data.noise.pool.tolist() == [60, 50, 70] * 2
    assert dme.read_sync(path, [0, 1, 2], pool=[8, 8, 8]).noise.pool.tolist() == 8
    with pytest.raises(ValueError, match="one for each of the 3 samples"):
        dme.read_sync(path, [0, 1, 2], pool=[8, 8])


def test_a_large_file_gives_the_same_series_in_parts(tmp_path, monkeypatch):
    path = tmp_path / "a.sync"
    path.write_text(SYNC)
    whole = dme.read_sync(path, [20, 0, 0], ["a", "a", "b"])
    monkeypatch.setattr(sync, "_MOST_ROWS", 5)
    large = dme.read_sync(path, [20, 0, 0], ["a", "a", "b"])
    assert len(large) == 2 and large.places.position.tolist() == [10, 7]
    assert large[::-1].labels == whole.labels[2:] + whole.labels[:2]
    np.testing.assert_array_equal(large[::-1].x, np.roll(whole.x, 3))
    with pytest.raises(TypeError, match="Only fit_each"):
        dme.fit(dme.WrightFisher(9), dict.fromkeys("suv", 0.1), large)


def test_samples_must_be_told_apart(tmp_path):
    path = tmp_path / "a.sync"
    path.write_bytes(gzip.compress(SYNC.encode())[:-9])
    with pytest.raises(ValueError, match="damaged"):
        dme.read_sync(path, [0, 1, 2])
    with pytest.raises(ValueError, match="`replicates`"):
        dme.read_sync(path, [0, 0, 2])
    with pytest.raises(ValueError, match="label for each of the 3"):
        dme.read_sync(path, [0, 0, 2], 2)


def test_a_table_whose_groups_have_several_columns(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("chr,pos,time,n\n1,11,0,5\n11,1,0,6\n1,11,1,7\n")
    for data in (
        dme.read_series(path, group=["chr", "pos"]),
        dme.read_series(path, value="n", group=[0, 1], dt=1),
    ):
        assert data.labels == (("1", "11"), ("11", "1"))
        assert (data.t.tolist(), data.x.tolist()) == ([0, 1, 0], [5, 7, 6])
