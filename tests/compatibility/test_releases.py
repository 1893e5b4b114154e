"""Programs that follow the last release's manual still run, and every saved fit opens.

A break passes only if the changelog names it, in the upgrade steps since that release.
"""

import functools
import json
import re

import equinox as eqx
import pytest

import jaxdme as dme

from . import fits, interface
from .record import RELEASES

(INTERFACE,) = RELEASES.glob("*/interface.json")
RELEASED = json.loads(INTERFACE.read_text())
CHANGELOG = (RELEASES.parents[2] / "CHANGELOG.md").read_text("utf-8")
SAVED = sorted(path.with_suffix(".json") for path in RELEASES.glob("*/*.txt"))

current = functools.cache(lambda: json.loads(json.dumps(interface.describe())))


def unannounced(names, changelog=CHANGELOG):
    """Those of `names` that have no upgrade step."""
    latest = changelog.split("\n## ")[1]
    steps = latest.partition("### Upgrading")[2].partition("\n### ")[0]
    return [a for a in names if not re.search(rf"`{re.escape(a)}[`(]", steps)]


def test_a_break_needs_an_upgrade_step_since_the_release():
    log = "#\n## New\n### Upgrading\n`a(x)`, `b.c`\n### Fixed\n`d`\n## Old\n### Upgrading\n`e`"
    assert unannounced(["a", "b", "b.c", "d", "e"], log) == ["b", "d", "e"]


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


def test_calls():
    now = current()["calls"]
    broken = {
        name: list(faults(old, now[name])) if name in now else ["is gone"]
        for name, old in RELEASED["calls"].items()
    }
    assert not {name: broken[name] for name in unannounced(broken) if broken[name]}


@pytest.mark.parametrize("section", ["members", "bases"])
def test_classes(section):
    assert not unannounced(
        f"{name}.{member}"
        for name in unannounced(RELEASED[section])
        for member in RELEASED[section][name]
        if member not in current()[section].get(name, ())
    )


@pytest.mark.parametrize("section", ["tuples", "statuses"])
def test_what_is_read_by_position_or_number(section):
    now = current()[section]
    assert not unannounced(
        k for k, old in RELEASED[section].items() if now.get(k) != old
    )


def test_commands():
    broken = []
    for name, old in RELEASED["commands"].items():
        new = current()["commands"].get(name)
        if new is None or new["arguments"] != old["arguments"]:
            broken.append(f"jaxdme {name}")
            continue
        required = [flag for flag, use in new["flags"].items() if use[0]]
        flags = {*old["flags"], *required}
        broken += [a for a in flags if new["flags"].get(a) != old["flags"].get(a)]
    assert not unannounced(broken)


@pytest.mark.parametrize("path", SAVED, ids=lambda a: f"{a.parent.name}-{a.stem}")
def test_a_saved_fit_opens_whole(path):
    case = fits.cases()[path.stem]
    fit = fits.load(path)
    assert fit.summary() + "\n" == path.with_suffix(".txt").read_text("utf-8")
    problem = fit.model, fit.forces, fit.data, fit.initial
    if not isinstance(case.method, dme.FokkerPlanck):
        again = dme.log_likelihood(*problem, case.method or fit.method)
        values = path.with_name("values.json")
        released = json.loads(values.read_text()) if values.exists() else {}
        expected = released.get(path.stem, fit.log_likelihood)
        assert again == pytest.approx(expected, abs=1e-4)
        return
    # The release's grid had an error of its own, which today's need not repeat. So what
    # was stored must give the very same value as the problem that it came from.
    assert eqx.tree_equal(fit.method, case.method)
    original = case.model, case.forces | fit.estimates, case.data, case.initial
    again = dme.log_likelihood(*problem, fit.method, throw=False)
    assert again == dme.log_likelihood(*original, case.method, throw=False)
    converged = dme.log_likelihood(*problem, dme.FokkerPlanck())
    assert converged == pytest.approx(fit.log_likelihood, abs=0.01)
