"""Every export says what it takes and gives, and has an example that prints what it shows."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxdme as dme

from .compatibility import interface

pytestmark = pytest.mark.long

EXPORTS = {value: name for name, value in reversed(interface.exported().items())}
each_export = pytest.mark.parametrize("export", EXPORTS, ids=EXPORTS.get)


@each_export
def test_arguments_and_results_are_described(export):
    text = inspect.cleandoc(export.__doc__)
    if inspect.isfunction(export):
        assert "\nReturns:\n" in text
    elif interface.is_only_returned(export) or issubclass(export, tuple):
        assert "\nAttributes:\n" in text or not hasattr(export, "_fields")
        return
    for name, *_ in interface.parameters(export):
        assert f"{name}:" in text


@each_export
def test_the_example(export, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"dme": dme, "jax": jax, "jnp": jnp, "np": np, "__name__": "example"}
    parser = doctest.DocTestParser()
    example = parser.get_doctest(export.__doc__, names, EXPORTS[export], None, 0)
    result = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert result.attempted
    assert not result.failed
