"""Reruns the paper's evaluation on the Iterative example: prints its tables and draws its figures."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import mean

import figures
from experiments import Answers, Experiments, Target
from workspace import Answer, print_table


def sentences_in(answer: Answer) -> set[int]:
    return {position for dataset, position in answer.distinct if dataset == "sentences"}


def completed(answers: Sequence[Answer]) -> str:
    return f"{sum(answer.complete for answer in answers)} of {len(answers)}"


def report_inspection(experiments: Experiments, targets: Sequence[Target], full: Answers) -> figures.Series:
    having_all, having_any = zip(*map(experiments.keyword_search, targets))
    fetched: dict[str, Sequence[set[int]]] = {
        "All-recs": [set(range(1, len(experiments.words) + 1))] * len(targets),
        "Wrd-OR": having_any,
        "Wrd-AND": having_all,
        "union of MISets": [sentences_in(answer) for answer in full["union"]],
        "one MISet": [sentences_in(answer) for answer in full["any-1"]],
    }
    rows = []
    for method, found in fetched.items():
        # The support comes from the operator's own code, so this checks Prober's union too.
        hits = [len(sentences & target.support) for sentences, target in zip(found, targets)]
        recall = mean(hit / len(target.support) for hit, target in zip(hits, targets))
        enough = sum(hit >= experiments.model.SUPPORT for hit in hits)
        rows.append([method, f"{mean(map(len, found)):,.1f}", f"{recall:.0%}", f"{enough} of {len(targets)}"])
    print_table(["method", "sentences per tuple", "supporting sentences found", "enough to yield the tuple"], rows)
    return {method: [len(sentences) for sentences in found] for method, found in fetched.items()}


def report_replay(title: str, targets: Sequence[Target], answers: Answers) -> None:
    print(f"{title}, by replay, for tuples with support {', '.join(str(len(t.support)) for t in targets)}:\n")
    rows = [
        [
            kind,
            completed(found),
            f"{mean(answer.size for answer in found):,.1f}",
            f"{mean(answer.cost.executions for answer in found):,.0f}",
            f"{mean(answer.cost.fed for answer in found):,.0f}",
        ]
        for kind, found in answers.items()
    ]
    print_table(["kind", "complete", "mean size found", "mean executions", "mean records fed"], rows)


def evaluate(args: argparse.Namespace, relation: str, *, replay: bool) -> None:
    experiments = Experiments(args.data, relation)
    ranked = experiments.ranked
    best = ranked[: args.tuples]
    print(f"## senator-{relation}\n\n{len(ranked)} tuples from {len(experiments.patterns)} patterns.", end=" ")
    print(f"The best {len(best)} have support {len(best[-1].support)} to {len(best[0].support)}.\n")

    full = experiments.in_full(best)
    inspected = report_inspection(experiments, best, full)
    coverage = {kind: f"{share:.1%}" for kind, share in figures.coverage(full).items()}
    rows = [
        [kind, completed(found), f"{mean(answer.size for answer in found):,.1f}", coverage.get(kind, "")]
        for kind, found in full.items()
    ]
    print_table(["kind", "complete", "mean size", "coverage of the union"], rows)
    tops = (1, 2, 5, 10)
    rows = [[name, *(f"{shares[n - 1]:.0%}" for n in tops)] for name, shares in figures.impact_coverage(full).items()]
    print_table(["top records by impact", *map(str, tops)], rows)

    if not replay:
        return

    # The best tuples alone would show only the budget, so these are spread over the whole ranking.
    spread = [ranked[(len(ranked) - 1) * n // args.replayed] for n in range(args.replayed, 0, -1)]
    replayed = experiments.by_replay(spread, args.budget, whole=False)
    report_replay("The last round", spread, replayed)
    figures.draw(args.plots / f"senator-{relation}.png", inspected, full, replayed)
    if hardest := ranked[: args.whole]:
        report_replay("The whole pipeline", hardest, experiments.by_replay(hardest, args.whole_budget, whole=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--plots", type=Path, required=True, help="the folder to draw in")
    relations = ["state", "party"]
    parser.add_argument(
        "--relations", nargs="+", choices=relations, default=relations, help="the first is replayed and drawn"
    )
    parser.add_argument("--tuples", type=int, default=50, help="the best-supported tuples, for figures (a) to (e)")
    parser.add_argument("--replayed", type=int, default=4, help="tuples for figure (f)")
    parser.add_argument("--whole", type=int, default=1, help="tuples to follow through the whole pipeline")
    parser.add_argument("--budget", type=int, default=100, help="executions for one question in figure (f)")
    parser.add_argument("--whole-budget", type=int, default=400, help="and for one about the whole pipeline")
    args = parser.parse_args()
    args.plots.mkdir(parents=True, exist_ok=True)
    for relation in args.relations:
        evaluate(args, relation, replay=relation == args.relations[0])


if __name__ == "__main__":
    main()
