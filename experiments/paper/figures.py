"""The paper's figures. Those of the grid take the statistics over runs from `records.summarise`."""

from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

import mlsis_dask as md
from experiments.paper.grid import FIXED, GROWING, SINGLE
from mlsis_dask.problems.realisation import realise

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
KERNELS = {"acs": "aCS", "vmfn": "vMFN"}
LEVELS = {SINGLE: "single level", GROWING: "level-dependent dimension", FIXED: "fixed dimension"}
MARKERS = ("o-", "s--")

Summaries = dict[str, xr.Dataset]
"""One problem's statistics, by family."""


def _panels(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, np.ndarray]:
    figure = Figure((4 * columns, height * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)


def _legend(figure: Figure) -> Figure:
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, entries))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure


def _levels(summary: xr.Dataset) -> list[str]:
    return [levels for levels in LEVELS if levels in summary.levels]


def _name(levels: str) -> str:
    return "SIS" if levels == SINGLE else f"MLSIS, {LEVELS[levels]}"


def means(summaries: Summaries, paper_reference: float) -> Figure:
    """The mean estimate ± one standard deviation, against N."""
    sis = summaries["sis"]
    truth, columns = sis.attrs["truth"], _levels(sis)
    rows = list(product(sis.kernel.values, sis.seed_fraction.values[::-1]))
    figure, panels = _panels(len(rows), len(columns), 2.3)
    for axes, ((kernel, c), levels) in zip(panels.flat, product(rows, columns), strict=True):
        for delta, colour, style in zip(
            sis.weight_cov.values, (BLUE, ORANGE), MARKERS, strict=False
        ):
            line = sis.sel(levels=levels, kernel=kernel, seed_fraction=c, weight_cov=delta)
            mean, spread = truth * (1 + line.bias), truth * line["std"]
            axes.plot(line.samples, mean, style, color=colour, label=f"δ = {delta:g}")
            axes.fill_between(line.samples, mean - spread, mean + spread, color=colour, alpha=0.2)
        axes.axhline(truth, color="black", lw=1, label="reference")
        axes.axhline(paper_reference, color="black", lw=1, ls=":", label="the paper's reference")
        axes.set_title(f"{_name(levels)}\n{KERNELS[kernel]}, c = {c:g}", size=10)
        axes.set(xscale="log", xlabel="N", ylabel="failure probability", ylim=(0, 2.2 * truth))
        axes.set_xticks(sis.samples.values, map(str, sis.samples.values))
        axes.minorticks_off()
        axes.ticklabel_format(axis="y", scilimits=(0, 0))
        axes.label_outer()
    return _legend(figure)


def _cost_line(axes: Axes, line: xr.Dataset, style: str, colour: str, label: str) -> None:
    if line.cost.notnull().any():
        axes.plot(line.rmse, line.cost, style, color=colour, label=label, ms=4)


def _finish_costs(axes: Axes, summaries: Summaries, title: str) -> None:
    if "auto" in summaries:
        _cost_line(axes, summaries["auto"].sel(levels=GROWING), "D-", "black", "Auto")
    axes.set(xscale="log", yscale="log", title=title)
    axes.set(xlabel="relative RMSE", ylabel="cost, in solves of the finest level")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.label_outer()


def costs(summaries: Summaries) -> Figure:
    """Cost against error for SIS and MLSIS, a panel for each kernel and a point for each N."""
    sis = summaries["sis"].sel(seed_fraction=0.1)
    figure, panels = _panels(1, sis.kernel.size, 4.4)
    for axes, kernel in zip(panels.flat, sis.kernel.values, strict=True):
        for levels, colour in zip(_levels(sis), (BLUE, ORANGE, GREEN), strict=False):
            for delta, style in zip(sis.weight_cov.values, MARKERS, strict=False):
                line = sis.sel(levels=levels, kernel=kernel, weight_cov=delta)
                label = _name(levels).replace(" dimension", " n")
                _cost_line(axes, line, style, colour, f"{label}, δ = {delta:g}")
        _finish_costs(axes, summaries, f"{KERNELS[kernel]}, c = 0.1")
    return _legend(figure)


def comparison(summaries: Summaries) -> Figure:
    """Cost against error for every method, a panel for each way to use the levels."""
    sis, subset = summaries["sis"].sel(seed_fraction=0.1), summaries["subset"]
    figure, panels = _panels(1, len(_levels(sis)), 4.4)
    for axes, levels in zip(panels.flat, _levels(sis), strict=True):
        for kernel, colour in zip(sis.kernel.values, (BLUE, ORANGE), strict=False):
            for delta, style in zip(sis.weight_cov.values, MARKERS, strict=False):
                line = sis.sel(levels=levels, kernel=kernel, weight_cov=delta)
                _cost_line(axes, line, style, colour, f"(ML)SIS, {KERNELS[kernel]}, δ = {delta:g}")
        for burn_in, colour, name in [
            ("none", GREEN, "(ML)SuS"),
            ("adaptive", PINK, "MLSuS, burn-in"),
        ]:
            for p0, style in zip(subset.p0.values, MARKERS, strict=False):
                line = subset.reindex(levels=[levels], burn_in=[burn_in], p0=[p0])
                _cost_line(
                    axes,
                    line.squeeze(("levels", "burn_in", "p0")),
                    style,
                    colour,
                    f"{name}, p₀ = {p0:g}",
                )
        _finish_costs(axes, summaries, LEVELS[levels])
    return _legend(figure)


def diffusion_solutions(count: int) -> Figure:
    """The solution's mean ± one standard deviation, and the histogram of g."""
    problem, rng = md.problems.diffusion_1d(), np.random.default_rng(0)
    sums, values = 0.0, np.empty(count)
    for i in range(count):
        parts = realise(problem.recipe, rng.standard_normal(problem.dim))
        sums = sums + np.array([parts["solution"], parts["solution"] ** 2])
        values[i] = problem.recipe["threshold"] - parts["solution"][-1]
    mean, square = np.divide(sums, count)
    spread = np.sqrt(square - mean**2)

    figure = Figure((9, 3.6), layout="constrained")
    band, histogram = figure.subplots(1, 2)
    band.fill_between(parts["x"], mean - spread, mean + spread, color=BLUE, alpha=0.3)
    band.plot(parts["x"], mean, color=BLUE, lw=1, label="mean ± standard deviation")
    band.axhline(problem.recipe["threshold"], color=RED, ls="--", label="threshold at x = 1")
    band.set(ylim=(0, 0.6), xlabel="x", ylabel="v(x)", title=f"{count:,} solutions, h = 1/512")
    band.legend(loc="lower right")
    histogram.hist(values, 60, density=True, log=True, color=BLUE)
    histogram.axvline(0, color=RED, ls="--")
    histogram.set(xlabel="g", ylabel="density", title=f"{np.sum(values <= 0)} of them fail")
    return figure


def flow_cell_realisations() -> Figure:
    """The permeability, velocity and particle path of a typical input and of a failure."""
    problem, rng = md.problems.flow_cell_2d(), np.random.default_rng(0)
    failure = (
        md.estimate(problem, md.MLSIS(250, 1.0, scouts=0), seed=0).data["failures"]["u"].values[0]
    )
    figure = Figure((9, 4.1), layout="constrained")
    points = {"no failure": rng.standard_normal(problem.dim), "failure": failure}
    for axes, (name, point) in zip(figure.subplots(1, 2), points.items(), strict=True):
        parts = realise(problem.recipe, point)
        x, y = parts["x"], parts["y"]
        image = axes.pcolormesh(x, y, parts["field"], norm=LogNorm(0.05, 200))
        flow = parts["velocity"][4::8, 4::8]
        axes.quiver(x[4::8], y[4::8], flow[..., 0], flow[..., 1], color="white")
        axes.plot(*parts["path"].T, color=RED, lw=2.5)
        axes.set(aspect=1, title=f"{name}: travel time {parts['travel_time']:.4f}")
    figure.colorbar(image, ax=figure.axes, label="permeability", extend="both")
    return figure
