"""Minimising by a rule for the random effects that is accurate where the search ends."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._core.status import SolveError, Status
from ...likelihoods.effects import is_resolved, rules_for
from ...likelihoods.evaluate import by_the_first_rule
from ...schedules.random import rule_of, with_rule
from .objective import Cost

T = TypeVar("T")


def by_an_accurate_rule(
    cost: Cost, run: Callable[[Cost], tuple[T, Cost, np.ndarray]]
) -> T:
    """What `run` finds, by the cost's own rule or the cheapest, or else by a later one.

    `run` also returns the cost that it ended with, and the `raw` at which it ended.
    """
    rules = rules_for(with_rule(cost.setup, None))
    if not rules:
        return run(cost)[0]
    rule = rule_of(cost.setup) or rules[0]
    while True:
        if rule != rule_of(cost.setup):
            cost = dataclasses.replace(cost, setup=with_rule(cost.setup, rule))
        found, last, raw = run(cost)
        if is_resolved(last.attempt(raw).outcome):
            return found
        if rule == rules[-1]:
            raise SolveError(
                Status.EFFECTS_UNRESOLVED.message, Status.EFFECTS_UNRESOLVED
            )
        better = rule_of(by_the_first_rule(with_rule(last.setup_at(raw), None))[0])
        rule = rules[max(rules.index(better), rules.index(rule) + 1)]
