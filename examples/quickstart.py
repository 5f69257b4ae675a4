"""Fit an SIR model to the 1978 boarding-school influenza outbreak, with SciPy's solver as a black box."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.integrate import odeint

from pymc_ram import black_box, sample_until

# British Medical Journal, 4 March 1978
BOYS = 763
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
DAYS = np.arange(15.0)
BATCH = 16  # calls of the solver that may be under way at once
MEANINGS = {
    "R0": "boys that one case infects (R0)",
    "contact": "contacts per day",
    "recovery": "recoveries per case and day",
    "first": "cases on day 0",
    "dispersion": "the counts' dispersion",
}


def sir(state, _day, contact, recovery):
    susceptible, infected = state.tolist()  # plain floats are quicker than NumPy's
    infections = contact * susceptible * infected / BOYS
    return -infections, infections - recovery * infected


# Any Python function becomes part of a model once the shape of its result is declared.
@black_box(shape=len(IN_BED))
def infected(contact, recovery, first):
    path = odeint(sir, [BOYS - first, first], DAYS, (contact, recovery), rtol=1e-5, atol=1e-5)
    return path[1:, 1].clip(1e-6)


if __name__ == "__main__":
    with pm.Model():
        contact = pm.LogNormal("contact", 0, 1)
        recovery = pm.LogNormal("recovery", -1, 1)
        first = pm.LogNormal("first", 0, 1)
        pm.Deterministic("R0", contact / recovery)
        dispersion = pm.Gamma("dispersion", 2, 0.1)
        pm.NegativeBinomial(
            "in_bed", mu=infected(contact, recovery, first), alpha=dispersion, observed=IN_BED
        )

        # The solver runs on all of this machine's cores. On a cluster, pass an `executor` too.
        idata = sample_until(ess=1000, batch=BATCH, random_seed=1978)

    print(f"\n{'':32}  median   90% interval    ESS  R-hat")
    for name, meaning in MEANINGS.items():
        values = idata.posterior[name].values
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
        interval, size, rhat = f"{low:.2f} to {high:.2f}", float(az.ess(values)), float(az.rhat(values))
        print(f"{meaning:32}{median:8.2f}{interval:>15}{size:7.0f}{rhat:7.3f}")
    print("\nESS counts independent draws, and should be above 400. R-hat is below 1.01 if the chains agree.")

    calls, totals = idata.attrs["calls"], idata.sample_stats.isel(draw=-1).sum()
    search, training = int(totals["search_calls"]), int(totals["training_calls"])
    print(f"The solver was called {calls:,} times, up to {BATCH} at once, for {values.size:,} exact draws.")
    print(f"Of those calls, {search:,} searched for the mode, and {training:,} trained an emulator.")

    draws = az.extract(idata, num_samples=300)
    curves = list(map(infected, *(draws[name].values for name in ("contact", "recovery", "first"))))
    low, median, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
    plt.fill_between(DAYS[1:], low, high, alpha=0.3, label="90% interval of the mean")
    plt.plot(DAYS[1:], median, label="median")
    plt.plot(DAYS[1:], IN_BED, "ko", label="observed")
    plt.gca().set(xlabel="day", ylabel="boys in bed", title="Influenza in a boarding school, 1978")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/influenza.png", dpi=110)
    print("The plot is in output/influenza.png")
