"""200 islands of 20 counts, fitted with one r and with a random one, and by TMB.

TMB joins in if `Rscript` has it, as conda-forge's r-tmb does. It takes Laplace's approximation
over each island's r and its hidden states, with Euler's steps in √n, whose noise is constant.

Run as: python -m benchmarks.random_effects
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxdme as dme

jax.config.update("jax_enable_x64", True)
MEAN, SD, GROUPS, TIMES = 0.3, 0.08, 200, 20
OTHERS, START = {"lam": 0.005, "m": 1.0}, dme.Point(20)
STEPS = 1, 4  # of TMB, in a year

TEMPLATE = """
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_MATRIX(y); DATA_INTEGER(steps);
  PARAMETER(mean); PARAMETER(log_sd); PARAMETER_VECTOR(r); PARAMETER_MATRIX(root);
  Type h = Type(1) / steps, cost = -sum(dnorm(r, mean, exp(log_sd), true));
  for (int g = 0; g < y.rows(); g++) {
    Type z = sqrt(Type(20));
    cost -= dpois(y(g, 0), z * z, true);
    for (int k = 0; k < root.cols(); k++) {
      Type drift = z * (r(g) - 0.005 * z * z) / 2 + (1 - 0.25) / (2 * z);
      cost -= dnorm(root(g, k), z + h * drift, sqrt(h) / 2, true);
      z = root(g, k);
      if ((k + 1) % steps == 0) cost -= dpois(y(g, (k + 1) / steps), z * z, true);
    }
  }
  return cost;
}
"""
SCRIPT = """
suppressMessages(library(TMB))
built <- system.time(compile("island.cpp", flags = "-O2 -w"))[["elapsed"]]
dyn.load(dynlib("island"))
y <- as.matrix(read.table("counts.txt"))
for (steps in c(%s)) {
  taken <- system.time({
    root <- sqrt(y[, rep(2:ncol(y), each = steps)] + 1)
    start <- list(mean = 0.2, log_sd = log(0.05), r = rep(0.2, nrow(y)), root = root)
    f <- MakeADFun(list(y = y, steps = steps), start, random = c("r", "root"), silent = TRUE)
    best <- nlminb(f$par, f$fn, f$gr)$par
    errors <- sdreport(f)
  })[["elapsed"]]
  cat(sprintf("| TMB, %%d steps a year | %%.4f | %%.4f | %%.1f | %%.1f |\\n",
    steps, best[1], exp(best[2]), built + taken, taken))
}
"""


def by_jaxdme(kind, folder):
    """In a process of its own, so that the first fit compiles everything."""
    counts = np.loadtxt(Path(folder) / "counts.txt").ravel()
    groups, ts = np.divmod(np.arange(len(counts)), TIMES)
    data = dme.TimeSeries(ts, counts, groups, dme.PoissonNoise())
    r, taken = dme.Random(0.2, 0.05) if kind == "random" else 0.2, []
    for _ in range(2):
        began = time.perf_counter()
        fit = dme.fit(
            dme.Island(), {"r": r} | OTHERS, data, ["r"], START, progress=False
        )
        taken.append(f"{time.perf_counter() - began:.1f}")
    mean, sd = [*(f"{a:.4f}" for a in fit.to_dict()["estimate"]), ""][:2]
    print(f"| jaxdme, {kind} r | {mean} | {sd} | {' | '.join(taken)} |")


def main():
    rs = np.random.default_rng(0).normal(MEAN, SD, GROUPS)
    forces = {"r": dme.ByGroup(dict(enumerate(rs)))} | OTHERS
    problem = np.arange(TIMES), jax.random.key(0), START, dme.PoissonNoise()
    data = dme.simulate(dme.Island(), forces, *problem, groups=GROUPS)
    print("| Fit | Mean | Spread | First, s | Again, s |\n|---|--:|--:|--:|--:|")
    print(
        f"| The islands' own rates | {rs.mean():.4f} | {rs.std():.4f} | | |", flush=True
    )
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            Path(folder) / "counts.txt", np.reshape(data.x, (GROUPS, TIMES)), "%d"
        )
        for kind in "one", "random":
            subprocess.run(
                [sys.executable, "-m", __spec__.name, kind, folder], check=True
            )
        if shutil.which("Rscript"):
            (Path(folder) / "island.cpp").write_text(TEMPLATE)
            script = SCRIPT % ", ".join(f"{a}L" for a in STEPS)
            (Path(folder) / "fit.R").write_text(script)
            found = subprocess.run(
                ["Rscript", "fit.R"],
                cwd=folder,
                check=True,
                stdout=subprocess.PIPE,
                text=True,
            )
            print(
                *(a for a in found.stdout.splitlines() if a.startswith("|")), sep="\n"
            )


if __name__ == "__main__":
    by_jaxdme(*sys.argv[1:]) if sys.argv[1:] else main()
