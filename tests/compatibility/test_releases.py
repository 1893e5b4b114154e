"""Programs written against a release still run, and the fits that it saved still open."""

import functools
import json

import equinox as eqx
import pytest

import jaxdme as dme

from . import fits, interface
from .record import RELEASES

FOLDERS = sorted(RELEASES.iterdir())
SAVED = sorted(path.with_suffix(".json") for path in RELEASES.glob("*/*.txt"))

current = functools.cache(lambda: json.loads(json.dumps(interface.describe())))


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def faults(old, new):
    """How a call that suited the parameters `old` could fail or differ under `new`."""
    places = {entry[0]: place for place, entry in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in places:
            yield f"{name} is gone"
            continue
        _, new_kind, *new_default = new[places[name]]
        if kind == "KEYWORD_ONLY":
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name} is no keyword"
        elif new_kind != kind or (kind != "VAR_KEYWORD" and places[name] != place):
            yield f"{name} has moved"
        if default and new_default != default:
            yield f"{name} has another default"
    for name, kind, *default in new:
        is_new = name not in [entry[0] for entry in old]
        if is_new and not default and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_the_comparison_sees_each_kind_of_break():
    def of(old, new):
        return list(faults(interface.parameters(old), interface.parameters(new)))

    assert not of(lambda a, *, b=1: 0, lambda a, c=2, *, d=3, b=1: 0)
    assert of(lambda a, b: 0, lambda a: 0) == ["b is gone"]
    assert of(lambda a: 0, lambda *, a: 0) == ["a has moved"]
    assert of(lambda a=1: 0, lambda b=1, a=1: 0) == ["a has moved"]
    assert of(lambda a=1: 0, lambda a=2: 0) == ["a has another default"]
    assert of(lambda a: 0, lambda a, b: 0) == ["b is new and required"]


def test_calls(released):
    now = current()["calls"]
    assert set(released["calls"]) <= set(now)
    broken = [
        f"{name}: {fault}"
        for name, old in released["calls"].items()
        for fault in faults(old, now[name])
    ]
    assert not broken


@pytest.mark.parametrize("section", ["members", "bases"])
def test_classes(released, section):
    for name, old in released[section].items():
        assert set(old) <= set(current()[section][name]), name


@pytest.mark.parametrize("section", ["tuples", "statuses"])
def test_what_is_read_by_position_or_number(released, section):
    assert released[section].items() <= current()[section].items()


# With no method, `solve` still takes DME wherever that works.
WIDER_DEFAULTS = {("solve", "--method", "'dme'"): "None"}


def test_commands(released):
    for name, old in released["commands"].items():
        new = current()["commands"][name]
        assert new["arguments"] == old["arguments"], name
        for flag, (*kind, default) in old["flags"].items():
            default = WIDER_DEFAULTS.get((name, flag, default), default)
            assert new["flags"][flag] == [*kind, default], (name, flag)
        added = new["flags"].keys() - old["flags"].keys()
        assert not [flag for flag in added if new["flags"][flag][0]], "newly required"


@pytest.mark.parametrize("path", SAVED, ids=lambda a: f"{a.parent.name}-{a.stem}")
def test_a_saved_fit_opens_whole(path):
    case = fits.cases()[path.stem]
    fit = dme.load(path, **{name: getattr(case, name) for name in case.own})
    assert fit.summary() + "\n" == path.with_suffix(".txt").read_text("utf-8")
    problem = fit.model, fit.forces, fit.data, fit.initial
    if not isinstance(case.method, dme.FokkerPlanck):
        again = dme.log_likelihood(*problem, case.method or fit.method)
        assert again == pytest.approx(fit.log_likelihood, abs=1e-4)
        return
    # The release's grid had an error of its own, which today's need not repeat. So what
    # was stored must give the very same value as the problem that it came from.
    assert eqx.tree_equal(fit.method, case.method)
    original = case.model, case.forces | fit.estimates, case.data, case.initial
    again = dme.log_likelihood(*problem, fit.method, throw=False)
    assert again == dme.log_likelihood(*original, case.method, throw=False)
    converged = dme.log_likelihood(*problem, dme.FokkerPlanck())
    assert converged == pytest.approx(fit.log_likelihood, abs=0.01)
