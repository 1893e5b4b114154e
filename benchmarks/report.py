"""Results as Markdown tables and work-precision curves."""

import os
import platform
from importlib import metadata
from pathlib import Path

import jax

_PACKAGES = "jaxdme jax numpy scipy diffrax numba py-pde pyddm pypomp pymle-diffusion"


def machine():
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists():
        names = [s for s in cpuinfo.read_text().splitlines() if "model name" in s]
        processor = names[0].partition(":")[2].strip() if names else processor
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "backend": " ".join(jax.devices()[0].client.platform_version.split()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    } | {name: installed.get(name) for name in _PACKAGES.split()}


def _time(seconds):
    if seconds < 1e-4:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _verdict(target, met):
    return "" if target is None else f"{target:g}{'' if met else ', missed'}"


def markdown(results):
    contests = results["contests"].values()
    ratios = [
        (
            c["title"],
            r["one"],
            r["other"],
            f"{r['ratio']:.3g}",
            _verdict(r["target"], r["ratio"] >= (r["target"] or 0)),
        )
        for c in contests
        for r in c["ratios"]
    ]
    times = [
        (
            c["title"],
            name,
            ", ".join(f"{k}={v}" for k, v in w["setting"].items()),
            f"{w['error']:.1e}",
            _time(w["seconds"]),
            _time(w["first_seconds"]),
            f"{w['peak_megabytes']:.0f} MB",
        )
        for c in contests
        for name, w in c["winners"].items()
    ]
    parts = [", ".join(f"{k} {v}" for k, v in results["machine"].items()) + "\n"]
    if contests:
        header = ["Contest", "Entrant", "Against", "Times as fast", "Target"]
        parts.append(_table(header, ratios))
        header = ["Contest", "Entrant", "Setting", "Error", "Warm", "First", "Peak"]
        parts.append(_table(header, times))
    parts += [
        f"{name} never met the tolerance of {c['title']}.\n"
        for c in contests
        for name in c["curves"].keys() - c["winners"].keys()
    ]
    if "first_calls" in results:
        rows = [(r["what"], _time(r["seconds"])) for r in results["first_calls"]]
        parts.append(_table(["Fresh process", "Time"], rows))
    if "throughput" in results:
        header = ["Job", "Device", "Bits", "Size", "Warm", "Each", "First", "Error"]
        parts.append(_table(header, map(_job, results["throughput"])))
    if "scaling" in results:
        parts += _scaling(results["scaling"])
    return "\n".join(parts)


def _job(row):
    about = row["job"], row["device"], row["bits"], f"{row['size']:,}"
    if "failure" in row:
        return *about, "", "", "", " ".join(row["failure"].replace("|", "/").split())
    each = _time(row["seconds"] / row["size"])
    times = _time(row["seconds"]), each, _time(row["first_seconds"])
    return *about, *times, f"{row['error']:.1e}"


def _scaling(scaling):
    def growth(pair, show):
        return f"{show(pair[0])} → {show(pair[1])}"

    rows = [
        (
            r["axis"],
            growth(r["sizes"], "{:,}".format),
            growth(r["seconds"], _time),
            growth(r["megabytes"], "{:.2g} MB".format),
            growth(r["compile_seconds"], _time),
        )
        for r in scaling["axes"]
    ]
    million = scaling["million"]
    return [
        _table(["Axis", "Size", "Warm", "Working memory", "Compilation"], rows),
        f"A million scenarios: {_time(million['seconds'])}, "
        f"{million['peak_megabytes']:,.0f} MB at the peak, {million['failed']} failed.\n",
    ]


def draw(contest, path):
    """For each entrant, the settings that no other beats in both error and time."""
    from matplotlib.figure import Figure  # The jobs for a GPU need no extra.

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    ax = figure.subplots()
    for name, curve in contest["curves"].items():
        front = []
        for point in sorted(curve, key=lambda point: point["seconds"]):
            if point["error"] < (front[-1][0] if front else float("inf")):
                front.append((point["error"], point["seconds"]))
        if front:
            # Colours repeat after ten.
            style = "o-" if len(ax.lines) < 10 else "s--"
            ax.loglog(*zip(*front, strict=True), style, label=name)
    # A range of under two decades needs more labels than one, and fewer than all.
    low, high = ax.get_xlim()
    labelled = "25" if high < 100 * low else ""
    ax.xaxis.set_minor_formatter(
        lambda x, _: f"{x:.0e}" if f"{x:.0e}"[0] in labelled else ""
    )
    ax.axvline(contest["tolerance"], color="grey", linestyle=":")
    ax.set(title=contest["title"], xlabel=contest["measure"], ylabel="warm time (s)")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(path, dpi=110)
