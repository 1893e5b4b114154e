"""On the command line, a remedy names a flag."""

import pytest
import typer

from jaxdme.cli import app, wording

pytestmark = pytest.mark.long

COMMANDS = typer.main.get_command(app.app).commands
FIT = "fit ou a.csv mu=0 beta=1 sigma=1"


@pytest.mark.parametrize(
    ("command", "text", "expected"),
    [
        ("solve", "Use `method=FokkerPlanck()`.", "Use --method grid."),
        (
            "solve",
            "Use `method=FokkerPlanck(cells=512, rtol=1e-06)`, or a larger `tolerance`.",
            "Use --method grid --cells 512 --rtol 1e-06, or a larger `tolerance` (in Python).",
        ),
        (
            "fit",
            "Use `method=TransitionMatrices(nodes=96, domain=[0, inf], substeps=2)`.",
            "Use --method matrices --cells 96.",
        ),
        (
            "solve",
            'Use `DME(closure="moments")` or `FokkerPlanck`.',
            "Use --closure moments or --method grid.",
        ),
        ("fit", 'Use `DME(closure="moments")`.', "Use --method dme."),
        ("compare", "Or use `Ensemble(jax.random.key(0))`.", "Or use --methods paths."),
        ("scan", "Use `FokkerPlanck`.", "Use `FokkerPlanck` (in Python)."),
        ("risk", "Put `below` under `above`.", "Put --below under --above."),
        ("fit", "Set `age=True` or `age=False`.", "Set --age or --no-age."),
        ("fit", 'or set `delimiter=";"`.', "or set --delimiter ';'."),
        (
            "fit",
            'Set `blank_rows="skip"` or `blank_rows="missing"`.',
            "Set --blank-rows skip or --blank-rows missing.",
        ),
        ("fit", 'Set `missing=[""]` or `group=2`.', "Set --missing '' or --group @2."),
        ("fit", "Set `group='a`b'`.", "Set --group 'a`b'."),
        ("fit", "Unknown `time_unit` 'x'.", "Unknown --time-unit 'x'."),
        ("fit", "`free` names 'q'.", "--free names 'q'."),
        ("fit", "DME's `free` isn't it.", "DME's --free isn't it."),
        ("fit", "It fails with DME's laws.", None),
        ("fit", "Write jnp.where for `if`.", None),
        ("fit", "The data do not determine mu[a `time` b].", None),
        (
            "fit",
            "time_unit.csv has no column 'use `FokkerPlanck`, `time` `age=True`'.",
            None,
        ),
    ],
)
def test_python_becomes_flags(command, text, expected):
    assert wording.in_flags(text, COMMANDS[command]) == (expected or text)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --time day --value a", "--time-unit days"),
        (f"{FIT} --time t --variables a,b", "For several columns, write a+b."),
        (f"{FIT} --time t --value a --dt 1", "Give --time or --dt"),
        (f"{FIT} --group a --no-group", "Drop one"),
        (f"{FIT} --time t --value @9", "counted from @0"),
        (f"{FIT} --time t --value a --time-scale -1", "--time-scale must be positive"),
        (f"{FIT} --time t --value a --method grid --cells 2", "--cells 2 must be"),
        (f"{FIT} --time t --value a --free q", "--free names 'q'"),
        (f"{FIT} --output `time`/b.csv", "no folder `time`."),
        ("solve ou mu=0 beta=1 sigma=1 --until -1", "--until -1 is not"),
        ("solve gbm mu=1 sigma=1 --until 1", "--initial 20"),
        # A value is written as Python, so its remedy is too.
        (
            "fit ou a.csv mu=read_schedule('a.csv','day','a') --time t --value a",
            'time_unit="days"',
        ),
    ],
)
def test_an_error_names_the_flag(run, tmp_path, line, message):
    (tmp_path / "a.csv").write_text("day,t,a,b\n2020-01-01,0,1,2\n2020-01-02,1,2,3\n")
    code, _, err = run(line)
    assert code != 0 and message in err


@pytest.mark.filterwarnings("always:.*times repeat")
def test_a_warning_names_the_flag(run, tmp_path):
    (tmp_path / "a.csv").write_text("site,t,x\na,0,1\na,1,2\nb,0,3\nb,1,4\n")
    line = f"{FIT} --time t --value x --noise gaussian:1 --free none"
    code, _, err = run(line)
    assert code == 0 and "set --group site. If not, set --no-group." in err
    code, _, err = run(f"{line} --no-group")
    assert code == 0 and "Warning" not in err


def test_a_failure_in_a_comparison_names_the_flag(run):
    code, out, _ = run(
        "compare island r=0.1 lam=0.002 m=0.3 --until 1 --methods dme,grid"
    )
    assert code == 1 and "Use --closure moments or --methods grid." in out


def test_numpy_in_a_users_file(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxdme, numpy\ndef growth(x): return numpy.log(x)\n"
        "model = jaxdme.SDE(growth, lambda x: 1.0)"
    )
    code, _, err = run("solve mine.py:model --until 1")
    assert code == 2 and err.startswith("Error: The drift (growth, in mine.py, line 2)")
