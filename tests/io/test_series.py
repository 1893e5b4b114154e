import numpy as np
import pytest

import jaxdme as dme

T, X = [1960, 1961, 1962, 1963], [1480.5, 2.25, np.nan, 170]


@pytest.fixture
def read(tmp_path):
    def call(content, *args, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dme.read_series(path, *args, **options)

    return call


@pytest.mark.parametrize(
    "content",
    [
        "year,pop\n1960,1480.5\n1961,2.25\n1962,NA\n1963,170\n",
        "## a census\n##\nyear;pop\n1960;1480.5\n1961;2.25\n1962;\n1963;170",
        '\ufeff,BIRDS,\nyear,pop,"a, b"\n1960,1480.5,\n1961,2.25,\n1962,N/A yet,\n1963,170,\n,,\n',
    ],
)
def test_ordinary_files(read, content):
    data = read(content, time="year", value="pop")
    np.testing.assert_array_equal(data.t, T)
    np.testing.assert_array_equal(data.x, X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,popl\n1960,1\n", "no column 'pop'. Did you mean 'popl'"),
        (
            "year,pop\n1960,1\n1961,many\n",
            "line 3, column 'pop': 'many' is not a number",
        ),
        ("", "no rows of numbers"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, time="year", value="pop")
