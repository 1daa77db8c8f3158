"""Measures how much of a page `--within` and picire leave for a listing, and the executions that each takes."""

import argparse
import json
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from baselines import shrink_text
from models import Business
from workspace import Json, captured, files_of, print_table

OPERATORS = 7


@dataclass(frozen=True)
class Reduced:
    """Sizes are in characters of the page's HTML."""

    page: int
    left: int
    executions: int


def row(method: str, results: list[Reduced]) -> list[str]:
    shares = [result.left / result.page for result in results]
    left, executions = median(result.left for result in results), median(result.executions for result in results)
    return [method, f"{left:,.0f}", f"{median(shares):.2%}", f"{max(shares):.2%}", f"{executions:,.0f}"]


def yields(target: Json, pages: list[Json]) -> Callable[[str], bool]:
    """Whether the target still arises with this HTML in the first of the pages."""
    return lambda html: target in Business.listings([{**pages[0], "html": html}, *pages[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the real data")
    parser.add_argument("--records", type=int, default=30, help="listings to ask about")
    args = parser.parse_args()
    model, ours, written, theirs, proven = Business(args.data), [], [], [], 0
    with captured(files_of(model.folder), "pipeline.toml", model.sources) as workspace:
        listings = workspace.records(model.dataset)
        for position in random.Random(0).sample(range(1, len(listings) + 1), args.records):
            flags = ["--within", "--fresh", "--json", "--jobs", "1"]
            answer = json.loads(workspace.prober("why", f"{model.dataset}:{position}", *flags))
            records, target = answer["sets"][0], listings[position - 1]
            if target not in Business.listings([record["reduced"] for record in records]):
                sys.exit(f"the reduced page of listing {position} does not yield it")
            pages = [record["value"] for record in records]
            html, executions = pages[0]["html"], sum(step["executions"] for step in answer["steps"])
            parts = [part for part in records[0]["parts"] if part["field"] == "html"]
            ours.append(Reduced(len(html), sum(len(part["text"]) for part in parts), executions))
            written.append(Reduced(len(html), len(records[0]["reduced"]["html"]), executions))
            proven += answer["complete"] and not any(part.get("unproven") for part in parts)
            left, tests = shrink_text(yields(target, pages), html)
            theirs.append(Reduced(len(html), len(left), tests * OPERATORS))

    header = ["method", "characters left", "share of the page", "largest share", "executions"]
    print_table(
        header, [row("picire", theirs), row("Prober, the parts", ours), row("Prober, the reduced page", written)]
    )
    ratio = median(own.executions / other.executions for own, other in zip(ours, theirs))
    print(f"The median page has {median(result.page for result in ours):,.0f} characters.")
    print(f"Prober took a median of {ratio:.1%} of picire's executions. {proven} of {len(ours)} had every part proven.")


if __name__ == "__main__":
    main()
