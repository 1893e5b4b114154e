"""Record a release: its interface, and a fit of each kind as it saves them.

Run as: python -m tests.compatibility.record NAME
"""

import json
import sys
from pathlib import Path

import jax

import jaxdme as dme

from . import fits, interface

RELEASES = Path(__file__).parent / "releases"


def one_entry_a_line(sections):
    def lines(entries):
        return ",\n".join(
            f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()
        )

    blocks = [f"{json.dumps(name)}: {{\n{lines(a)}\n}}" for name, a in sections.items()]
    return "{\n" + ",\n".join(blocks) + "\n}\n"


def main(name):
    jax.config.update("jax_enable_x64", True)
    folder = RELEASES / name
    folder.mkdir()  # A record is never written again.
    shown = interface.describe(interface.is_documented)
    (folder / "interface.json").write_text(one_entry_a_line(shown))
    for label, case in fits.cases().items():
        fit = dme.fit(*case[:6], progress=False, **case.options or {})
        fit.save(folder / f"{label}.json")
        (folder / f"{label}.txt").write_text(fit.summary() + "\n", "utf-8")
    record_values(folder)


def record_values(folder):
    """What the release computes from each fit that it has loaded."""
    values = {}
    for label, case in fits.cases().items():
        fit = fits.load(folder / f"{label}.json")
        problem = fit.model, fit.forces, fit.data, fit.initial
        value = dme.log_likelihood(*problem, case.method or fit.method, throw=False)
        values[label] = float(value)
    (folder / "values.json").write_text(json.dumps(values, indent=2) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
