"""Turns answers into the series of the paper's figures, and draws them."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from statistics import mean
from typing import Any

from experiments import Answers
from matplotlib import pyplot  # type: ignore[import-not-found, unused-ignore]

Series = Mapping[str, Sequence[float]]
TOP_RECORDS = 10
MARKERS = "osD^vP*X"


def sizes(answers: Answers) -> Series:
    return {kind: [answer.size for answer in found] for kind, found in answers.items() if kind != "impact"}


def coverage(answers: Answers) -> dict[str, float]:
    """The mean share of the union that each of the cheaper kinds shows."""
    return {
        kind: mean(len(part.distinct) / len(union.distinct) for part, union in zip(answers[kind], answers["union"]))
        for kind in ("intersection", "any-1", "any-3", "any-5")
    }


def impact_coverage(answers: Answers) -> Series:
    """For the top 1, 2, ... records by impact: the share of MISets that they touch, and of places in MISets."""
    touched, places = [], []
    for top in range(1, TOP_RECORDS + 1):
        pairs = [(set(impact.records[:top]), every) for impact, every in zip(answers["impact"], answers["all"])]
        touched.append(mean(mean(not chosen.isdisjoint(s) for s in every.sets) for chosen, every in pairs))
        places.append(mean(sum(len(chosen & s) for s in every.sets) / every.size for chosen, every in pairs))
    return {"MISet coverage": touched, "record coverage": places}


def lines(axes: Any, title: str, xlabel: str, ylabel: str, series: Series, scale: str = "log") -> None:
    for (label, values), marker in zip(series.items(), MARKERS):
        axes.plot(range(1, len(values) + 1), values, label=label, marker=marker, markersize=3, linewidth=1)
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel, yscale=scale)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)


def bars(axes: Any, title: str, ylabel: str, values: Mapping[str, float], style: str, scale: str) -> None:
    axes.bar_label(axes.bar(list(values), list(values.values())), fmt=style)
    axes.set(title=title, ylabel=ylabel, yscale=scale)
    axes.tick_params(axis="x", labelsize=8)
    axes.margins(y=0.12)


def draw(path: Path, inspected: Series, full: Answers, replayed: Answers) -> None:
    figure, ((a, b), (c, d), (e, f)) = pyplot.subplots(3, 2, figsize=(10, 11), layout="constrained")
    totals = {method: list(accumulate(counts)) for method, counts in inspected.items()}
    lines(a, "(a) Sentences to inspect", "tuples, best first", "sentences, cumulative", totals)
    means = {kind: mean(values) for kind, values in sizes(full).items()}
    bars(b, "(b) Mean size", "records", means, "{:,.1f}", "log")
    top = {kind: values[:30] for kind, values in sizes(full).items()}
    lines(c, "(c) Size for each tuple", "rank of the tuple", "records", top, "symlog")
    bars(d, "(d) Coverage of the union", "share", coverage(full), "{:.3f}", "linear")
    lines(e, "(e) Coverage of impact", "top records by impact", "share", impact_coverage(full), "linear")
    e.set_ylim(0, 1.05)

    fed = {kind: list(accumulate(answer.cost.fed for answer in found)) for kind, found in replayed.items()}
    lines(f, "(f) Records fetched by replay (○ cut short)", "tuples, weakest first", "records fed, cumulative", fed)
    for kind, found in replayed.items():
        cut = [(n, total) for n, (answer, total) in enumerate(zip(found, fed[kind]), 1) if not answer.complete]
        f.scatter([n for n, _ in cut], [total for _, total in cut], s=70, facecolors="none", edgecolors="black")
    figure.savefig(path, dpi=90)
