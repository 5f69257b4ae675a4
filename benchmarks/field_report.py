"""The tables and the plot of `field.py`. Its runs are by problem, sampler, seed and length."""

import matplotlib.pyplot as plt
import numpy as np
from measuring import table

AXES = {"calls": "solver calls", "rounds": "rounds, on up to 64 workers"}


def figures(by_seed, name):
    """By length and seed."""
    return np.array([[run.get(name, 0) for run in runs] for runs in by_seed], float).T


def _range(values, form):
    return f"{np.median(values):{form}} ({values.max():{form}})"


def tables(runs):
    rows, purposes = [], []
    for problem, by_sampler in runs.items():
        for sampler, by_seed in by_sampler.items():
            columns = (figures(by_seed, name) for name in ("calls", "rounds", "error", "is_doubted"))
            for calls, rounds, errors, doubts in zip(*columns, strict=True):
                cells = _range(calls, ",.0f"), _range(rounds, ",.0f"), _range(errors, ".3f")
                rows.append([problem, sampler, *cells, f"{doubts.sum():.0f}"])
        by_purpose = (figures(by_sampler["RAM"], name)[0] for name in ("search", "training", "draw"))
        refit = _range(figures(by_sampler["RAM"], "refit")[0], ".0%")
        purposes.append([problem, *(_range(calls, ",.0f") for calls in by_purpose), refit])
    header = ["", "Sampler", "Calls", "Rounds", "Error", "Runs that warned"]
    return f"{table(header, rows)}\n{table(['', 'Search', 'Training', 'Draws', 'Refit'], purposes)}"


def plot(runs, path):
    """Each mark is one run, and is hollow if it warned. The lines join the medians."""
    size = 3.2 * len(runs), 5.8
    figure, axes = plt.subplots(2, len(runs), figsize=size, sharey=True, sharex="row", layout="constrained")
    for (problem, by_sampler), column in zip(runs.items(), axes.T, strict=True):
        column[0].set_title(problem)
        for ax, (cost, label) in zip(column, AXES.items(), strict=True):
            for i, (sampler, by_seed) in enumerate(by_sampler.items()):
                x, y, doubts = (figures(by_seed, name) for name in (cost, "error", "is_doubted"))
                style = {"marker": "osD^v"[i], "ec": f"C{i}", "s": 22}
                ax.scatter(x, y, fc=np.where(doubts.ravel(), "none", f"C{i}"), **style)
                ax.plot(np.median(x, axis=1), np.median(y, axis=1), f"C{i}", lw=1, alpha=0.6)
                if ax is axes[0, 0]:
                    ax.scatter([], [], fc=f"C{i}", label=sampler, **style)
            ax.set(xscale="log", yscale="log", xlabel=label)
            ax.xaxis.set_major_formatter("{x:,.0f}")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.grid(alpha=0.3)
    figure.supylabel("largest error of a probability", size="medium")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)
