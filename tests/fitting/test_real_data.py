import jax.numpy as jnp
import pytest

import jaxdme as dme

pytestmark = pytest.mark.long

GRID, POISSON = dme.FokkerPlanck(), dme.PoissonNoise()


def yields(folder, rows):
    path = folder / "yield_US3month9808.txt"
    return dme.read_series(
        path, dt=1 / 252, value_scale=0.01, between=(0, (rows - 0.5) / 252)
    )


@pytest.mark.parametrize("factor", [1, 0.1, 10])
@pytest.mark.parametrize(
    ("kind", "rows", "known", "best"),
    [
        (
            dme.CoxIngersollRoss,
            2600,
            {"kappa": 0.221636, "theta": 0.0200037, "sigma": 0.0554202},
            15580.758,
        ),
        (
            dme.OrnsteinUhlenbeck,
            2600,
            {"beta": 0.161262, "mu": 0.0143366, "sigma": 0.00947346},
            15607.924,
        ),
        (
            dme.CoxIngersollRoss,
            2769,
            {"kappa": 0.26901, "theta": 0.016414, "sigma": 0.095620},
            15235.591,
        ),
    ],
)
def test_yields(real_data, kind, rows, known, best, factor):
    start = {name: factor * float(f"{value:.1g}") for name, value in known.items()}
    fit = dme.fit(kind(start.pop("sigma")), start, yields(real_data, rows), list(known))
    assert fit.estimates == pytest.approx(known, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)


def test_yields_from_a_start_that_leads_to_a_plateau(real_data):
    model, forces = dme.CoxIngersollRoss(0.2), {"kappa": 1, "theta": 0.05}
    fit = dme.fit(model, forces, yields(real_data, 2600), ["kappa", "theta", "sigma"])
    assert fit.converged and not any("bound" in text for text in fit.warnings)
    assert fit.log_likelihood == pytest.approx(15580.758, abs=1e-3)


@pytest.mark.optimise
def test_yields_through_a_custom_model(real_data):
    terms = {"a": lambda x: 1.0, "kappa": lambda x: -x}
    model = dme.CustomSDE(terms, lambda x: x, (0, jnp.inf), sigma=0.05)
    fit = dme.fit(
        model,
        {"a": 0.004, "kappa": 0.2},
        yields(real_data, 2600),
        ["a", "kappa", "sigma"],
    )
    known = {"a": 0.221636 * 0.0200037, "kappa": 0.221636, "sigma": 0.0554202}
    assert fit.estimates == pytest.approx(known, rel=0.01)


@pytest.mark.optimise
def test_yields_with_any_power_of_the_rate_in_the_volatility(real_data):
    model = dme.SDE(
        drift=lambda x, kappa, theta: kappa * (theta - x),
        volatility=lambda x, sigma, gamma: sigma * x**gamma,
        domain=(0, jnp.inf),
        positive=("kappa", "sigma"),
    )

    def fitted(gamma, free=()):
        start = {"kappa": 0.5, "theta": 0.04, "sigma": 0.03, "gamma": gamma}
        data = yields(real_data, 2600)
        fit = dme.fit(model, start, data, ["kappa", "theta", "sigma", *free])
        assert fit.converged
        return fit

    for gamma, known, best in [
        (0, [0.161262, 0.0143366, 0.00947346], 15607.924),
        (0.5, [0.221636, 0.0200037, 0.0554202], 15580.758),
    ]:
        fit = fitted(gamma)
        assert list(fit.estimates.values()) == pytest.approx(known, rel=0.01)
        assert fit.log_likelihood == pytest.approx(best, abs=0.01)
    assert fitted(0.5, ["gamma"]).log_likelihood > 15607.924


def test_counts_on_the_grid(real_data):
    wolves = dme.read_series(
        real_data / "isle_royale.csv",
        "year",
        "wolves",
        noise=POISSON,
        between=(1959, 2018),
    )
    tits = dme.read_series(real_data / "parus.csv", noise=POISSON)
    for data, gamma, forces, known in [
        (wolves, 1, [0.05, 0.005, 1], -189.8311),
        (wolves, 0.908, [-0.0023, 0.00219, 1], -189.330),
        (tits, 15, [0.5, 0.003, 20], -147.8225),
        (tits, 53.2, [2.34, 0.011264, 1], -145.234),  # On the ridge, lam needs digits.
    ]:
        assert dme.log_likelihood(
            dme.Island(gamma), forces, data, method=GRID
        ) == pytest.approx(known, abs=0.005)


def test_flies(real_data):
    data = dme.read_snapshots(
        real_data / "buri1956.csv", "generation", "header", value_scale=1 / 32
    )
    fit = dme.fit(
        dme.WrightFisher(16), {"s": 0, "u": 0, "v": 0}, data, ["size"], dme.Point(0.5)
    )
    assert fit.converged and 8 < fit.estimates["size"] < 12
