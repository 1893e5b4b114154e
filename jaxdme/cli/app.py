"""The commands, and the settings of JAX that they run under."""

import gc
import inspect
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import jax
import typer

from .._core.progress import print_above_progress
from .._core.text import format_table, printable
from . import cache, fitting, risk, scan, solving, wording
from .options import as_command
from .parsing import MODELS

app = typer.Typer(
    help="Stochastic dynamics in a changing environment, by Dynamic Maximum Entropy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _function in (solving.solve, solving.compare, fitting.fit, scan.scan, risk.risk):
    app.command()(as_command(_function))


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
    """Run a command in float64. With no `arguments`, they are those of the process.

    Its errors and warnings are reworded to name its flags.
    """
    jax.config.update("jax_enable_x64", True)
    limit = cache.size_limit()
    folder = _use_compilation_cache()
    if arguments is None:
        # The process is ours to tune. A short run would spend much of its time collecting
        # garbage among JAX's modules, and recording where each operation was traced.
        gc.freeze()
        gc.set_threshold(100_000)
        jax.config.update("jax_traceback_in_locations_limit", 0)
    words = sys.argv[1:] if arguments is None else arguments

    def reworded(message: Any, frames: Any) -> str:
        """`message` as the running command should say it. It arose in `frames`."""
        group: Any = typer.main.get_command(app)
        command = group.commands.get(words[0]) if words else None
        if command is None or wording.is_about_python(frames):
            return str(message)
        return wording.in_flags(str(message), command, " ".join(words))

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        """Show a warning as one line, unless it is of a damaged cache that has been mended."""
        if not cache.remove_unreadable(str(message)):
            text = reworded(message, traceback.walk_stack(None))
            print_above_progress(f"Warning: {printable(text)}")

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        # Python would show a repeated warning once, and only one entry would be mended.
        warnings.filterwarnings("always", cache.UNREADABLE)
        try:
            app(arguments, prog_name="jaxdme")
        except (ValueError, TypeError) as error:
            error.args = (reworded(error, traceback.walk_tb(error.__traceback__)),)
            raise
        finally:
            if folder is not None:
                cache.trim(folder, limit)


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
