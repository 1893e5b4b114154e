"""What errors say, and the manual's list of them."""

import ast
import dataclasses
import importlib.util
import itertools
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from jaxdme._core import faults
from jaxdme._core.status import explained
from jaxdme.cli import wording
from jaxdme.fitting.uncertainty.diagnosis import diagnose
from jaxdme.methods.solution import attempt_on

pytestmark = pytest.mark.long

_path = Path(__file__).parents[1] / "docs" / "_extensions" / "message_list.py"
_spec = importlib.util.spec_from_file_location("message_list", _path)
message_list = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(message_list)

OU = dme.OrnsteinUhlenbeck(1.0)
AT_REST = {"mu": 0.0, "beta": 1.0}
FAILURES = [status for status in dme.Status if status]
# Each method, and how advice to use it would read.
METHODS = {
    "paper": (dme.DME(), r"DME\(\)"),
    "moments": (dme.DME("moments"), r"DME\(.*moments"),
    "grid": (dme.FokkerPlanck(), "FokkerPlanck"),
    "paths": (dme.Ensemble(jax.random.key(0)), "Ensemble"),
    "chain": (dme.BirthDeath(), "BirthDeath"),
    "matrices": (dme.TransitionMatrices(), "TransitionMatrices"),
}


def advises(text, name):
    return re.search(rf"\b[Uu]se (\S+ or )*`?{METHODS[name][1]}", text) is not None


def message_after(status, *names, model=OU):
    return explained(status, "", attempt_on(model, [METHODS[a][0] for a in names]))


@pytest.mark.parametrize("status", FAILURES, ids=lambda status: status.name)
def test_no_remedy_is_a_method_that_has_failed(status):
    problem = status.message.partition(". ")[0]
    for count in (1, 2, 3):
        for names in itertools.permutations(METHODS, count):
            text = message_after(status, *names)
            assert text.startswith(problem) and text.count(". ") >= 1
            assert not [name for name in names if advises(text, name)], text


def test_a_remedy_is_a_method_that_has_not_failed():
    closure = dme.Status.CLOSURE_UNDEFINED
    assert advises(message_after(closure, "paper"), "moments")
    assert advises(message_after(closure, "paper", "moments"), "grid")
    steps = message_after(dme.Status.STEP_TOO_SMALL, "grid")
    assert advises(steps, "paths") and "DME" not in steps
    three = dme.SDE(lambda x: -x, lambda x: 1.0, [(-np.inf, np.inf)] * 3)
    text = message_after(dme.Status.MAX_STEPS, "paper", model=three)
    assert advises(text, "paths") and not advises(text, "grid")


def test_a_plain_solve_advises_none_of_the_methods_that_it_tried():
    with pytest.raises(dme.SolveError) as caught:
        dme.solve(dme.Island(), {"r": 0.1, "lam": 0.002, "m": 0}, [0, 1])
    text = str(caught.value)
    assert re.match(r"The stationary law.*at t = 0\. .*m = 0.*`initial`", text)
    assert not [name for name in METHODS if advises(text, name)]


def test_a_failure_is_worded_for_its_method_however_it_is_reported():
    method = dme.FokkerPlanck(32, max_steps=1)
    problem = OU, AT_REST, [0, 50], dme.Point(3.0)
    texts = [dme.solve(*problem, method, throw=False).message]
    with pytest.raises(
        dme.SolveError, match=r"^The method used up its steps"
    ) as caught:
        dme.solve(*problem, method)
    texts.append(str(caught.value))
    with pytest.raises(Exception, match="used up its steps") as caught:
        jax.jit(lambda: dme.solve(*problem, method).mean)().block_until_ready()
    texts.append(str(caught.value))
    for text in texts:
        assert advises(text, "paths") and not advises(text, "grid")
        assert "Kvaerno5" not in text
    paths = dme.Ensemble(jax.random.key(0), 8, dt=0.01, max_steps=1)
    with pytest.raises(dme.SolveError, match="used up its steps") as caught:
        dme.compare(*problem, [method, paths], progress=False)
    assert not advises(str(caught.value), "paths")


def test_a_fit_does_not_advise_the_grid_after_falling_back_on_it():
    data = dme.TimeSeries([0, 1, 2], [5, 6, 7], noise=dme.PoissonNoise())
    forces = {"r": 0.1, "lam": 0.002, "m": 0.0}
    with pytest.raises(dme.SolveError, match=r"normalised.*`initial`") as caught:
        dme.fit(dme.Island(), forces, data, ["r"], progress=False)
    assert not [name for name in METHODS if advises(str(caught.value), name)]


def test_a_blocked_default_fit_does_not_advise_the_grid_that_it_has_tried():
    data = dme.TimeSeries([0, 1, 2], [5, 6, 7], noise=dme.PoissonNoise())
    forces = {"r": 0.1, "lam": 0.02, "m": 3.0}
    fit = dme.fit(dme.Island(), forces, data, ["m"], method=dme.DME(), max_iterations=1)
    cost, point, _ = fit._estimate
    # The paper's closure is undefined at m = 0.1.
    point = dataclasses.replace(point, converged=False, refused=np.log([0.1]))
    for failed in ([], [dme.FokkerPlanck()]):
        _, [reason, *_] = diagnose(cost, point, 10, failed)
        assert "refused the next point" in reason
        assert ("FokkerPlanck" in reason) == (not failed)


def test_a_value_out_of_range_comes_first_with_its_group():
    data = dme.TimeSeries([0, 1, 0, 1], [0, 1, 0, 1], list("aabb"))
    forces = {"mu": 0.0, "beta": dme.ByGroup({"a": 1.0, "b": -1.0})}
    with pytest.raises(ValueError, match=r"^beta = -1 is not allowed.*group 'b'"):
        dme.log_likelihood(OU, forces, data)


def with_numpy(x):
    return np.exp(x)


def with_math(x):
    return math.log(x)


def with_if(x):
    return 1.0 if x > 0 else 0.0


def with_max(x):
    return max(x, 0)


def with_an_array(x):
    values = np.zeros(1)
    values[0] = x
    return values[0]


def solve_a_diffusion(f):
    class Mine(dme.Diffusion):
        force_names = ("a",)
        domain = (-np.inf, np.inf)

        def observables(self, x):
            return jnp.stack([f(x)])

        def diffusion(self, x):
            return 1.0

    dme.solve(Mine(), {"a": 1.0}, [0, 1])


def design(**functions):
    forces = {"mu": dme.Step(0.5, 0.0, 1.0), "beta": 1.0}
    arguments = {"objective": lambda s: s.mean[-1]} | functions
    dme.optimise_schedule(OU, forces, [0, 1], progress=False, **arguments)


PLACES = {
    "The drift": lambda f: dme.SDE(f, lambda x: 1.0),
    "The volatility": lambda f: dme.SDE(lambda x: -x, f),
    "A Function schedule": lambda f: dme.solve(
        OU, {"mu": dme.Function(f), "beta": 1.0}, [0, 1]
    ),
    "Your class Mine": solve_a_diffusion,
    "The term 'a'": lambda f: dme.CustomSDE({"a": f}, lambda x: 1.0),
    "An observable of the Family": lambda f: dme.Family([f, f]),
    "The function given to `expect`": lambda f: dme.Point(1.0).expect(f),
    "The function given to `sweep`": lambda f: dme.sweep(f, np.ones(2)),
    "The objective": lambda f: design(objective=lambda s: f(s.mean[-1])),
    "The constraint": lambda f: design(constraint=lambda s: f(s.mean[-1])),
}


@pytest.mark.parametrize("role", PLACES)
def test_numpy_in_a_users_function_is_named(role):
    with pytest.raises(jax.errors.TracerArrayConversionError) as caught:
        PLACES[role](with_numpy)
    line = with_numpy.__code__.co_firstlineno + 1
    text = str(caught.value)
    assert text.startswith(f"{role} (with_numpy, in test_messages.py, line {line})")
    assert "jax.numpy" in text and "trace" not in text.lower()


@pytest.mark.parametrize("f", [with_math, with_if, with_max, with_an_array])
def test_other_things_that_jax_cannot_follow(f):
    with pytest.raises((TypeError, ValueError), match=rf"\({f.__name__}, .*jnp.where"):
        dme.Function(f)(1.0)


def test_the_innermost_function_is_named_and_other_errors_are_left_alone():
    with pytest.raises(TypeError, match=r"^A Function schedule"):
        dme.sweep(lambda t: dme.Function(with_if)(t), np.ones(2))
    with pytest.raises(ValueError, match=r"^math domain error|^expected a"):
        dme.Function(lambda t: math.log(-1))(1.0)


def test_replicates_show_when_a_series_is_printed():
    noise = dme.PoissonNoise()
    data = dme.TimeSeries([0, 0, 1, 1], [1, 2, 3, 4], noise=noise)
    assert "4 rows as replicates at 2 times" in repr(data)
    data = dme.TimeSeries([0, 0, 1, 1], [1, 2, 3, 4], list("abab"), noise)
    assert "replicates" not in repr(data)


def test_a_file_with_a_forgotten_group_gets_a_warning(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("row,site,t,n\n1,a,0,5\n2,a,1,6\n3,b,0,50\n4,b,1,60\n")
    columns = {"time": "t", "value": "n", "noise": dme.PoissonNoise()}
    with pytest.warns(UserWarning, match="replicate.*set `group='site'`"):
        assert dme.read_series(path, **columns).labels == (None,)
    # Any other warning is an error.
    assert dme.read_series(path, group=[], **columns).labels == (None,)
    assert dme.read_series(path, group="site", **columns).labels == ("a", "b")
    path.write_text("row,site,t,n\n1,a,0,5\n2,a,0,6\n3,a,1,5\n4,a,1,7\n")
    assert len(dme.read_series(path, **columns).t) == 4


SOURCE = '''
"""A docstring is not a message for anyone."""
_FIX = "Give it another name."
_NOTE = "This note is worded apart from its use."

def check(name, table, rows):
    cause = f"{name!r} is taken"
    warnings.warn(f"{type(name).__name__} is over {MOST:,}. " + _FIX)
    table.warn_of(rows, "was left out. Correct it")
    Option(help="This is help and not an error.")
    if name:
        raise ValueError("it is only a reason")
    raise TypeError(f"{cause} in {table.path}. {_FIX}")
'''


def test_messages_are_gathered_with_their_placeholders():
    found = message_list.messages_in(SOURCE, "io/a.py", {"MOST": 2000})
    assert [(message.text, message.kind) for message in found] == [
        ("This note is worded apart from its use.", ""),
        ("‹class› is over 2,000. Give it another name.", "Warning"),
        ("‹file›, line ‹line›: ‹row› was left out. Correct it.", "Warning"),
        ("‹name› is taken in ‹path›. Give it another name.", "TypeError"),
    ]


def test_every_sentence_that_is_raised_is_listed():
    topics = message_list.all_messages()
    assert all(topics.values())
    listed = "\n".join(a.text for messages in topics.values() for a in messages)
    endings = [
        part.value
        for path in message_list.PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Raise) and "Error(" in ast.unparse(node)
        for part in ast.walk(node)
        if isinstance(part, ast.Constant)
        and re.search(r"\w{3}.* .*\.$", str(part.value))
    ]
    assert len(endings) > 200
    assert [text for text in endings if text not in listed] == []


def test_every_method_to_use_and_every_setting_of_a_reader_is_marked():
    """The command line can translate only what is between backticks."""
    methods = "|".join(wording._METHODS)
    unmarked = rf"\b[Uu]se (method=)?({methods})\b|\b([Ss]et|or|as) [a-z_]+=[^.]"
    topics = message_list.all_messages()
    del topics["The command line"]
    texts = [a.text for messages in topics.values() for a in messages]
    texts += [status.message for status in FAILURES]
    assert [text for text in texts if re.search(unmarked, text)] == []


def test_the_table_has_every_status_with_a_remedy():
    assert set(faults.FAULTS) == {status.name for status in FAILURES}
    rows = [row.split(" | ") for row in message_list.status_table().splitlines()[2:]]
    assert {re.search(r"`(\w+)`", row[0])[1] for row in rows} == set(faults.FAULTS)
    assert all(len(row) == 3 and len(row[2]) > 10 for row in rows)


def test_a_message_is_not_read_as_markdown():
    text = message_list.as_markdown("x[0](a) | $b$ <c> `d_e`")
    assert text == r"x\[0\]\(a\) \| \$b\$ \<c\> `d_e`"
