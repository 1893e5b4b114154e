"""The types of value that may stand in each place of a file.

A value is checked against its slot before it is built. So a file cannot, for example,
make a constructor multiply a text by 10⁹.
"""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from ...data import Noise
from ...laws import Law
from ...methods.problem import OwnStationaryLaw
from ...processes import Process
from ...schedules import ByGroup, Random, Schedule


class Own:
    """Among a slot's types, this allows an object of the user's own code."""


class OwnModule:
    """Among a slot's types, this allows that object to be any module, such as a network."""


@dataclasses.dataclass(frozen=True)
class Slot:
    """A place in a file, such as one argument of a class. `a | b` admits either.

    Attributes:
        wanted: What belongs here, in words for a message.
        types: The classes that are admitted, with their subclasses.
        items: The slot for the entries of a list or a dict. The default is this slot.
        optional: Whether the argument is left out of a file when it is None. One that
            is added after a release must be, since older files lack it.
        get: How to find the argument in an object that is being saved. The default is
            the attribute of the same name.
    """

    wanted: str
    types: tuple[Any, ...]
    items: "Slot | None" = None
    optional: bool = False
    get: Callable[[Any], Any] | None = None

    def __or__(self, other: "Slot") -> "Slot":
        wanted = f"{self.wanted} or {other.wanted}"
        return Slot(wanted, self.types + other.types, self.items or other.items)

    def admits(self, cls: type) -> bool:
        """Python's `bool` is a subclass of `int`, but here true is not a number."""
        return cls in self.types if cls is bool else issubclass(cls, self.types)

    def via(self, get: Callable[[Any], Any]) -> "Slot":
        """This slot, for an argument whose value is `get(the_object)`."""
        return dataclasses.replace(self, get=get)


def optional(slot: Slot) -> Slot:
    """`slot`, for an argument that a file leaves out when it is None."""
    return dataclasses.replace(slot, optional=True)


def list_of(items: Slot) -> Slot:
    """The slot for a list whose entries each suit `items`."""
    return Slot("a list", (list,), items)


def dict_of(items: Slot) -> Slot:
    """The slot for a dict from text to values that each suit `items`."""
    return Slot("a dict", (dict,), items)


ANYTHING = Slot("anything", (object, bool))
NULL = Slot("null", (type(None),))
TEXT = Slot("text", (str,))
INTEGER = Slot("a whole number", (int,))
# A flag is saved as the user gave it, which may be as 0, 1 or None.
FLAG = Slot("true or false", (bool, int, type(None)))
NUMBER = Slot("a number", (int, float))
ARRAY = Slot("an array", (np.ndarray,))
NUMBERS = Slot("numbers", (int, float, np.ndarray))
# A field of a model or a noise that may differ by group, but not change in time.
FIELD = Slot("numbers", (*NUMBERS.types, ByGroup, Random))
# The labels of groups. One that was a tuple is stored as a list.
LABELS = list_of(Slot("a label", (bool, int, float, str, datetime.date, list)))
SCHEDULE = Slot("a schedule", (Schedule, Own))
# A value that may change in time.
VARYING = NUMBERS | SCHEDULE
MODULE = Slot("your own module", (OwnModule, Own))
MODEL = Slot("a model", (Process, Own))
LAW = Slot("a law", (Law, OwnStationaryLaw, Own))
NOISE = Slot("a noise", (Noise, Own))
