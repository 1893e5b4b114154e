import gzip

import numpy as np
import pytest

import jaxdme as dme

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
        ("#chr", "chr", "line 1 has 'pos' where a position"),
        ("X\t7", "2L\t10", "position 10 of '2L' twice"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, text):
    path = tmp_path / "a.sync"
    path.write_text(SYNC.replace(old, new))
    with pytest.raises(ValueError, match=text):
        dme.read_sync(path, [0, 1, 2])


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
