"""The figures, and our tables beside the paper's."""

import matplotlib.pyplot as plt
import numpy as np

DIMENSIONS = (2, 4, 8, 16, 32)
TABLE_1 = {
    1.0: {
        "AM": (0.21, 0.33, 1.25, 6.83, 33.87),
        "ASWAM": (0.22, 0.32, 1.23, 6.67, 33.78),
        "AM†": (0.21, 0.27, 0.41, 0.70, 1.70),
        "ASWAM†": (0.22, 0.36, 0.37, 0.53, 1.05),
        "RAM": (0.21, 0.27, 0.37, 0.52, 1.03),
    },
    1e-4: {
        "AM": (0.20, 0.33, 1.26, 6.79, 35.73),
        "ASWAM": (0.21, 0.34, 1.25, 6.67, 35.77),
        "AM†": (0.20, 0.28, 0.39, 0.55, 2.90),
        "ASWAM†": (0.22, 0.28, 0.37, 0.53, 3.03),
        "RAM": (0.22, 0.27, 0.38, 0.62, 2.51),
    },
    1e4: {
        "AM": (0.21, 0.33, 1.24, 6.83, 32.49),
        "ASWAM": (0.21, 0.33, 1.23, 6.63, 32.11),
        "AM†": (6.22, 27.54, 53.21, 57.69, 58.20),
        "ASWAM†": (0.88, 1.94, 3.17, 5.34, 8.48),
        "RAM": (0.22, 0.28, 0.45, 0.75, 1.61),
    },
}
TABLE_2_FIRST = {
    "AM": (0.04, 0.05, 0.08, 1.69, 3.87),
    "ASWAM": (0.04, 0.06, 0.10, 1.82, 3.86),
    "RAM": (0.07, 0.21, 0.66, 1.34, 1.77),
}
TABLE_2_REST = {
    "AM": (0.08, 0.11, 0.15, 0.19, 0.27),
    "ASWAM": (0.08, 0.11, 0.14, 0.18, 0.27),
    "RAM": (0.05, 0.08, 0.11, 0.16, 0.29),
}


def _cell(errors, published):
    """The root mean square error and its standard error. Bold is beyond both two of those and 30%."""
    squares = (errors**2).mean(axis=1)
    value = np.sqrt(squares.mean())
    error = squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * value)
    text = f"{value:.2f} ± {error:.2f}"
    if published is None:
        return text
    disagrees = abs(value - published) > max(2 * error + 0.005, 0.3 * published)
    return f"**{text}** ({published:.2f})" if disagrees else f"{text} ({published:.2f})"


def _table(title, cells, scale, published, columns=slice(None)):
    dimensions = sorted({d for _, d, _ in cells})
    lines = [
        f"### {title}",
        "",
        "| | " + " | ".join(f"d = {d}" for d in dimensions) + " |",
        "|---" * (len(dimensions) + 1) + "|",
    ]
    for algorithm in dict.fromkeys(name for name, _, start in cells if start == scale):
        paper = dict(zip(DIMENSIONS, published.get(algorithm, ()), strict=False))
        row = [_cell(cells[algorithm, d, scale]["error"][:, columns], paper.get(d)) for d in dimensions]
        lines.append(f"| {algorithm} | " + " | ".join(row) + " |")
    return "\n".join(lines)


def _bands(ax, cell, name, factor=1):
    low, median, high = factor * np.quantile(cell[name], [0.1, 0.5, 0.9], axis=0)
    thousands = cell[f"{name}_at"][0] / 1000
    ax.fill_between(thousands, low, high, color="0.8")
    ax.plot(thousands, median, "k")


def _cauchy_figure(cells, path):
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, sharey="row", layout="constrained")
    for ((algorithm, _, _), cell), (top, bottom) in zip(cells.items(), axes.T, strict=False):
        _bands(top, cell, "log_s")
        _bands(bottom, cell, "share", 100)
        bottom.axhline(10, color="C3", ls="--", lw=1)
        top.set_title(algorithm)
        bottom.set_xlabel("iterations (thousands)")
    axes[0, 0].set_ylabel("log $S_{11}$")
    axes[1, 0].set_ylabel("% outside the 90% set")
    figure.savefig(path, dpi=90)


def _suboptimality_figure(cells, path):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for ((_, d, _), cell), ax in zip(cells.items(), axes, strict=False):
        _bands(ax, cell, "b")
        ax.set(title=f"d = {d}", xlabel="iterations (thousands)", ylim=(1, 2))
    axes[0].set_ylabel("suboptimality b")
    figure.savefig(path, dpi=90)


def write(results, folder):
    """Save the figures and the tables, and return the tables."""
    if "cauchy" in results:
        _cauchy_figure(results["cauchy"], folder / "cauchy.png")
    if "suboptimality" in results:
        _suboptimality_figure(results["suboptimality"], folder / "suboptimality.png")
    tables = []
    if cells := results.get("gaussian"):
        tables += [
            _table(f"Table 1, s₁ = {scale:g} I", cells, scale, paper) for scale, paper in TABLE_1.items()
        ]
    if cells := results.get("mixture"):
        tables.append(_table("Table 2, first coordinate", cells, 1.0, TABLE_2_FIRST, slice(1)))
        tables.append(_table("Table 2, other coordinates", cells, 1.0, TABLE_2_REST, slice(1, None)))
    text = "\n\n".join(tables) + "\n"
    (folder / "tables.md").write_text(text, encoding="utf-8")
    return text
