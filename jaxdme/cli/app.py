"""The commands, and the settings of JAX that they run under."""

import gc
import inspect
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import typer

from .._core.text import format_table, printable
from . import fitting, solving
from .parsing import MODELS

app = typer.Typer(
    help="Stochastic dynamics in a changing environment, by Dynamic Maximum Entropy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(solving.solve)
app.command()(solving.compare)
app.command()(fitting.fit)


@app.command()
def models() -> None:
    """List the built-in models, with their parameters and fields."""
    rows = [
        (
            name,
            " ".join(kind.force_names),
            " ".join(inspect.signature(kind).parameters),
            str(kind.__doc__).splitlines()[0],
        )
        for name, kind in MODELS.items()
    ]
    print(format_table(["model", "parameters", "fields", "process"], rows))


def run(arguments: list[str] | None) -> None:
    jax.config.update("jax_enable_x64", True)
    _use_compilation_cache()
    if arguments is None:
        _tune_own_process()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        app(arguments, prog_name="jaxdme")


def _tune_own_process() -> None:
    """Collecting JAX's modules, while tracing and again at exit, slows a short run."""
    gc.freeze()
    gc.set_threshold(100_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def _use_compilation_cache() -> None:
    """Compiling takes far longer than solving, so keep what is compiled between runs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        base = (
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdme"
        )
        try:
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(base))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {printable(message)}", file=sys.stderr)
