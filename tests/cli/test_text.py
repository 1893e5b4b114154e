import csv
import os
import subprocess
import sys

import pytest

from jaxdme.cli import output

LABELS = ["north\xa0site", "北\u3000島", "می\u200cخواهم", "two\nlines"]


def test_a_label_is_written_as_it_was(tmp_path):
    out = output.Output(output=tmp_path / "a.csv")
    out.write({"group": [*LABELS, "\x1b[2J\u202e"]})
    with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
        written = [row["group"] for row in csv.DictReader(file)]
    assert written == [*LABELS, "\\x1b[2J\\u202e"]


def test_a_scan_keeps_the_spaces_in_its_labels(run, tmp_path):
    rows = [
        f"{label},{t},{x}" for label in LABELS[:2] for t, x in enumerate([1, 3, 2, 4])
    ]
    (tmp_path / "in.csv").write_text("\n".join(["site,t,x", *rows]), "utf-8")
    command = "scan ou in.csv mu=1 beta=1 sigma=2 --free mu --time t"
    code, _, errors = run(f"{command} --value x --group site --output out.csv")
    assert code == 0, errors
    lines = (tmp_path / "out.csv").read_text("utf-8").splitlines()[1:]
    assert [line.split(",")[0] for line in lines] == LABELS[:2]


@pytest.mark.parametrize("arguments", ["models", "solve --help"])
def test_a_terminal_that_lacks_some_characters(arguments):
    command = [sys.executable, "-m", "jaxdme", *arguments.split()]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    assert b"model" in done.stdout.lower()
