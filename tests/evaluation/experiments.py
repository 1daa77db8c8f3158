"""The measurements behind the paper's six figures, for one relation of the Iterative example."""

import json
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import tuples
from models import Iterative
from workspace import Answer, Json, Workspace, captured, files_of

KINDS = {
    "intersection": ["--kind", "intersection"],
    "any-1": ["-k", "1"],
    "any-3": ["-k", "3"],
    "any-5": ["-k", "5"],
    "union": ["--kind", "union"],
    "impact": ["--kind", "impact"],
    "all": ["--kind", "all"],
    "all, size ≤ 4": ["--kind", "all", "--max-size", "4"],
}
WHOLE_PIPELINE_KINDS = ("any-1", "intersection", "union")
LAST_ROUND = """\
name = "last-round"
[sources.sentences]
path = "sentences.jsonl"
[sources.patterns]
path = "patterns.jsonl"
[operators.tuples2]
inputs = ["sentences", "patterns"]
command = '{prefix}python3 -S last_round.py {relation} "$PROBER_IN_SENTENCES" "$PROBER_IN_PATTERNS"'
"""

# For each kind, an answer for each target.
Answers = dict[str, list[Answer]]


@dataclass(frozen=True)
class Target:
    position: int
    value: Json
    # The positions of the sentences in which a pattern matches it. Their number is its confidence.
    support: set[int]


def words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))


class Experiments:
    def __init__(self, data: Path, relation: str) -> None:
        self.model = model = Iterative(data, relation)
        with self.whole_pipeline() as workspace:
            self.patterns = workspace.records("patterns2")
            self.outputs = workspace.records("tuples2")
        support = tuples.support(relation, (m for found in model.mentions for m in found), self.patterns)
        position_of = {sentence["id"]: position for position, sentence in enumerate(model.sentences, 1)}
        targets = [
            Target(position, value, {position_of[sentence] for sentence in support[value["senator"], value[relation]]})
            for position, value in enumerate(self.outputs, 1)
        ]
        self.ranked = sorted(targets, key=lambda target: -len(target.support))
        self.words = [words(sentence["text"]) for sentence in model.sentences]

    @contextmanager
    def whole_pipeline(self) -> Iterator[Workspace]:
        with captured(files_of(self.model.folder), self.model.file, self.model.sources) as workspace:
            yield workspace

    @contextmanager
    def last_round(self, *, spec: bool) -> Iterator[Workspace]:
        with tempfile.TemporaryDirectory() as scratch:
            folder, prefix = Path(scratch), "" if spec else "env -u PROBER_SPEC "
            (folder / "last.toml").write_text(LAST_ROUND.format(prefix=prefix, relation=self.model.relation))
            (folder / "patterns.jsonl").write_text("".join(json.dumps(row) + "\n" for row in self.patterns))
            files = [*files_of(self.model.folder), *files_of(folder), Path(__file__).with_name("last_round.py")]
            with captured(files, "last.toml", {"sentences": self.model.sources["sentences"]}) as workspace:
                if workspace.records("tuples2") != self.outputs:
                    sys.exit("last_round.py no longer computes what the Iterative example does")
                yield workspace

    def keyword_search(self, target: Target) -> tuple[set[int], set[int]]:
        """The sentences that have all of the tuple's words (Wrd-AND), and those that have any (Wrd-OR)."""
        query = words(" ".join(target.value.values()))
        having_all = {position for position, have in enumerate(self.words, 1) if query <= have}
        return having_all, {position for position, have in enumerate(self.words, 1) if query & have}

    def in_full(self, targets: Sequence[Target]) -> Answers:
        """Every kind for the last round, from its exact specification."""
        with self.last_round(spec=True) as workspace:
            return {
                kind: [workspace.why("tuples2", target.position, *flags) for target in targets]
                for kind, flags in KINDS.items()
                if "--max-size" not in flags
            }

    def by_replay(self, targets: Sequence[Target], budget: int, *, whole: bool) -> Answers:
        """With no specification. Each kind starts with an empty memory and keeps it between targets."""
        answers = {}
        for kind in WHOLE_PIPELINE_KINDS if whole else KINDS:
            print(f"{self.model.relation}: {kind} by replay", file=sys.stderr)
            with self.whole_pipeline() if whole else self.last_round(spec=False) as workspace:
                limited = [*KINDS[kind], "--max-executions", str(budget)]
                answers[kind] = [workspace.why("tuples2", target.position, *limited) for target in targets]
        return answers
