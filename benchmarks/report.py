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
    return name.split("-")[0].removesuffix("_mod")


def _cell(measure, run):
    value = measure(run)
    text = f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
    return text if run["converged"] else f"({text})"


def _ratios(runs):
    """The goals, as ratios within this run."""
    rate, per_evaluation = MEASURES[PER_SECOND], MEASURES[PER_EVALUATION]
    rows = []
    for name, by in runs.items():
        ours = max(rate(by["RAM"]), rate(by["RAM, jumps"]))
        peer = max(rate(by[sampler]) for sampler in ("DEMetropolisZ", "Metropolis", "Slice", "emcee"))
        jumps = per_evaluation(by["RAM, jumps"]) / per_evaluation(by["RAM"])
        rows.append(
            [_short(name), ours / rate(by["DEMetropolisZ"]), ours / peer, ours / rate(by["nutpie"]), jumps]
        )
    rows.append(["median", *np.median([row[1:] for row in rows], axis=0)])
    header = ["", "ESS/s over DEMetropolisZ", "over the best gradient-free peer", "over nutpie"]
    return table([*header, "ESS per evaluation, jumps over plain"], rows)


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
            [[_short(n), *(_cell(measure, by[s]) for s in samplers)] for n, by in runs.items()],
        )
        for title, measure in MEASURES.items()
    }
    if len(samplers) == 7:
        sections["The better of the two RAM modes against its peers"] = _ratios(runs)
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
        ["d", "µs per iteration", "evaluations per effective draw", "the same with jumps"],
        [[d, *row] for d, row in by_d.items()],
    )
    _plot(runs, by_d, folder / "benchmark.png")
    text = "\n".join(f"### {title}\n\n{body}" for title, body in sections.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    return text
