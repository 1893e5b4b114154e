"""The commands, and the settings of JAX that they run under."""

import functools
import gc
import inspect
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any, cast

import jax
import typer

from .._core.progress import print_above_progress
from .._core.text import format_table, printable
from . import cache, fitting, risk, scan, solving, wording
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
app.command()(scan.scan)
app.command()(risk.risk)


@app.command()
def models() -> None:
    """List the built-in models, with their parameters and fields."""
    rows = []
    for name, kind in MODELS.items():
        fields = " ".join(inspect.signature(kind).parameters)
        summary = str(kind.__doc__).splitlines()[0]
        rows.append((name, " ".join(kind.force_names), fields, summary))
    print(format_table(["model", "parameters", "fields", "process"], rows))


def run(arguments: list[str] | None) -> None:
    """Run a command in float64. With no `arguments`, they are those of the process."""
    jax.config.update("jax_enable_x64", True)
    limit = cache.size_limit()
    folder = _use_compilation_cache()
    if arguments is None:
        _tune_own_process()
    with warnings.catch_warnings():
        warnings.showwarning = functools.partial(_show_warning, arguments)
        warnings.filterwarnings("always", cache.UNREADABLE)
        try:
            app(arguments, prog_name="jaxdme")
        except (ValueError, TypeError) as error:
            if not wording.is_about_python(traceback.walk_tb(error.__traceback__)):
                error.args = (wording.in_flags(str(error), _command(arguments)),)
            raise
        finally:
            if folder is not None:
                cache.trim(folder, limit)


def _tune_own_process() -> None:
    """Collecting JAX's modules, while tracing and again at exit, slows a short run."""
    gc.freeze()
    gc.set_threshold(100_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def _use_compilation_cache() -> Path | None:
    """Compiling takes far longer than solving, so keep what is compiled between runs.

    Returns the folder if it is ours. One that the user names may serve other programs.
    """
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdme"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", -1)  # `cache.trim` does this.
    return folder


def _command(arguments: list[str] | None) -> Any:
    """The one that is running, or None."""
    words = sys.argv[1:] if arguments is None else arguments
    commands = cast(Any, typer.main.get_command(app)).commands
    return commands.get(words[0]) if words else None


def _show_warning(
    arguments: list[str] | None, message: Any, *_: Any, **__: Any
) -> None:
    text = str(message)
    if not cache.remove_unreadable(text):
        if not wording.is_about_python(traceback.walk_stack(None)):
            text = wording.in_flags(text, _command(arguments))
        print_above_progress(f"Warning: {printable(text)}")
