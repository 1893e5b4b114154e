"""The benchmark suite. Run as: python -m benchmarks"""

import argparse
import importlib
import json
import os
import sys
from pathlib import Path

CONTESTS = ["solve", "periodic", "gradient", "paths", "passage", "likelihood", "fit"]
PARTS = [*CONTESTS, "first_calls", "throughput", "scaling"]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--only", nargs="+", choices=PARTS)
    parser.add_argument("--jobs", nargs="+", help="only these of the large jobs")
    parser.add_argument(
        "--data", type=Path, help="the real series; else simulated ones"
    )
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"))
    options = parser.parse_args()
    # Through the environment, so that the fresh processes get them too.
    os.environ["JAX_ENABLE_X64"] = "1"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if options.device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    if options.data:
        if not options.data.is_dir():
            parser.error(f"{options.data} is not a folder.")
        os.environ["JAXDME_DATA"] = str(options.data)

    import jax

    if jax.default_backend() != options.device:
        sys.exit(
            'JAX finds no GPU. Install ".[cuda]" where there is one, or use --device cpu.'
        )

    from . import contest, report, throughput

    jobs = options.jobs or throughput.JOBS
    if not set(jobs) <= throughput.JOBS.keys():
        parser.error(f"The jobs are {', '.join(throughput.JOBS)}.")
    is_whole = options.device == "cpu" and not options.jobs
    options.output.mkdir(parents=True, exist_ok=True)
    results = {"machine": report.machine(), "contests": {}}

    def save():
        """After every part or job, so that an interruption loses little."""
        (options.output / "results.json").write_text(json.dumps(results, indent=1))
        (options.output / "results.md").write_text(report.markdown(results), "utf-8")

    for part in options.only or (PARTS if is_whole else ["throughput"]):
        print(part, file=sys.stderr)
        if part in CONTESTS:
            results["contests"][part] = contest.run(part)
            report.draw(results["contests"][part], options.output / f"{part}.png")
        elif part == "throughput":
            for row in throughput.run(jobs):
                results.setdefault(part, []).append(row)
                save()
        else:
            results[part] = importlib.import_module(f"benchmarks.{part}").run()
        save()
    print(report.markdown(results))
    print(f"To share this, send {options.output / 'results.md'}.", file=sys.stderr)


if __name__ == "__main__":
    main()
