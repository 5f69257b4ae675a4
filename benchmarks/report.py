"""The tables and the plot of `compare.py`."""

import matplotlib.pyplot as plt
import numpy as np
from measuring import table

PER_SECOND = "Smallest ESS per second, whole call"
PER_EVALUATION = "Smallest ESS per 1,000 evaluations"
MEASURES = {
    PER_SECOND: lambda run: run["ess"] / run["seconds"],
    PER_EVALUATION: lambda run: 1000 * run["ess"] / run["evaluations"],
    "Largest error of a mean, in reference standard deviations": lambda run: run["error"],
}


def _short(name):
    """posteriordb's names are the data's and the model's. Other models share `gp_pois_regr`'s data."""
    data, model = name.split("-")
    return model if model == "gp_regr" else data.removesuffix("_mod")


def cell(measure, run):
    value = measure(run)
    text = f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
    return text if run["converged"] else f"({text})"


def _ratio(measure, run, others):
    """Over the best of the others that converged. A run that did not has no rate to compare."""
    rates = [measure(other) for other in others if other["converged"]]
    return measure(run) / max(rates) if rates and run["converged"] else np.nan


def _ratios(runs):
    """The goals, as ratios within this run."""
    peers = {
        "ESS/s over DEMetropolisZ": ["DEMetropolisZ"],
        "over the best gradient-free peer": ["DEMetropolisZ", "Metropolis", "Slice", "emcee"],
        "over nutpie": ["nutpie"],
    }
    ratios = [
        [
            *(_ratio(MEASURES[PER_SECOND], by["RAM"], [by[s] for s in some]) for some in peers.values()),
            _ratio(MEASURES[PER_EVALUATION], by["RAM"], [by["RAM, no jumps"]]),
        ]
        for by in runs.values()
    ]
    rows = zip([*map(_short, runs), "median"], [*ratios, np.nanmedian(ratios, axis=0)], strict=True)
    return table(
        ["", *peers, "ESS per evaluation, over no jumps"],
        [[name, *("" if np.isnan(value) else value for value in row)] for name, row in rows],
    )


def _plot(runs, by_d, path):
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained", width_ratios=[3, 3, 2])
    samplers = list(next(iter(runs.values())))
    for ax, title in zip(axes, (PER_SECOND, PER_EVALUATION), strict=False):
        for i, (sampler, marker) in enumerate(zip(samplers, "osD^v<P", strict=False)):
            cells = [by[sampler] for by in runs.values()]
            fill = [f"C{i}" if run["converged"] else "none" for run in cells]
            values = list(map(MEASURES[title], cells))
            ax.scatter(values, list(map(_short, runs)), marker=marker, fc=fill, ec=f"C{i}")
            ax.scatter([], [], marker=marker, color=f"C{i}", label=sampler)
        ax.set(xscale="log", xlabel=title)
        ax.invert_yaxis()
        ax.grid(axis="y", alpha=0.3)
    axes[1].tick_params(labelleft=False)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=7,
        title="hollow: not converged",
    )
    for column, marker in ((1, "o"), (2, "s")):
        axes[2].loglog(list(by_d), [row[column] for row in by_d.values()], marker=marker)
    axes[2].set(xlabel="dimension of a Gaussian", ylabel="evaluations per effective draw")
    figure.savefig(path, dpi=85)


def write(runs, costs, starts, by_d, folder):
    samplers = list(starts)
    sections = {
        title: table(
            ["", *samplers],
            [[_short(n), *(cell(measure, by[s]) for s in samplers)] for n, by in runs.items()],
        )
        for title, measure in MEASURES.items()
    }
    if len(samplers) == 7:
        sections["`RAM()` against its peers"] = _ratios(runs)
    sections["Start-up and memory"] = table(
        ["", "cold start (s)", "warm start (s)", "median peak memory (MB)"],
        [[s, *starts[s], np.median([by[s]["memory"] for by in runs.values()])] for s in samplers],
    )
    sections["What RAM adds to the logp"] = table(
        ["", "logp (µs)", "iteration (µs)", "ratio", "building RAM (s)", "building DEMetropolisZ (s)"],
        [
            [_short(name), bare, whole, whole / bare, *builds]
            for name, (bare, whole, *builds) in costs.items()
        ],
    )
    sections["Cost against dimension"] = table(
        ["d", "µs per iteration", "evaluations per effective draw", "the same with no jumps"],
        [[d, *row] for d, row in by_d.items()],
    )
    _plot(runs, by_d, folder / "benchmark.png")
    text = "\n".join(f"### {title}\n\n{body}" for title, body in sections.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    return text
