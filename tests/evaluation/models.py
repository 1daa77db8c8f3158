"""The real examples as functions of a subset of their sources, for the baselines to call.

Each calls the examples' own code in this process, and charges what processes would cost: one execution for every
operator that the result depends on, and every record of every input of those.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import address
import dedup
import join
import mentions
import name
import patterns
import phone
import score
import segment
import tables
import tuples
from workspace import EXAMPLES, Cost, Json, RecordId, data_file


class Model(Protocol):
    folder: Path
    dataset: str
    sources: dict[str, Path]
    ids: list[RecordId]

    def run(self, subset: Sequence[int]) -> tuple[list[Json], Cost]:
        """The last dataset, given these ascending indexes into `ids`."""


def numbered(dataset: str, count: int) -> list[RecordId]:
    return [(dataset, position) for position in range(1, count + 1)]


class Business:
    folder, dataset = EXAMPLES / "business", "score"

    def __init__(self, data: Path) -> None:
        self.sources = {"pages": data_file(data, "usagov-pages/pages.jsonl")}
        pages = [json.loads(line) for line in self.sources["pages"].read_bytes().splitlines()]
        self.ids = numbered("pages", len(pages))
        # These four operators take one record at a time, so their results are worked out once.
        self.fields = [self.extract(page) for page in pages]

    @staticmethod
    def extract(page: Json) -> list[tuple[Json, Json, Json]]:
        return [(name.find_name(s), address.find_address(s), phone.find_phone(s)) for s in segment.cut(page)]

    @classmethod
    def listings(cls, pages: Sequence[Json]) -> list[Json]:
        """The last dataset, given any pages."""
        return cls.combine([fields for page in pages for fields in cls.extract(page)])[0]

    def run(self, subset: Sequence[int]) -> tuple[list[Json], Cost]:
        listings, fed = self.combine([fields for page in subset for fields in self.fields[page]])
        return listings, Cost(7, len(subset) + fed)

    @staticmethod
    def combine(segments: Sequence[tuple[Json, Json, Json]]) -> tuple[list[Json], int]:
        """The last dataset, and how many records the operators after the first have read."""
        joined = list(join.join(*([fields[column] for fields in segments] for column in range(3))))
        distinct = dedup.distinct(dedup.group(joined))
        # Three extractors read every segment, and the join reads their three outputs.
        fed = 6 * len(segments) + len(joined) + len(distinct)
        return [score.score(listing) for listing in distinct], fed


class Iterative:
    folder, dataset = EXAMPLES / "iterative", "tuples2"
    SUPPORT = 2

    def __init__(self, data: Path, relation: str) -> None:
        self.relation = relation
        self.file = {"state": "pipeline.toml", "party": "party.toml"}[relation]
        self.sources = {
            "seeds": data_file(data, "senator-sentences/seeds.csv"),
            "sentences": data_file(data, "senator-sentences/sentences.jsonl"),
        }
        self.seeds = list(tables.read_csv(str(self.sources["seeds"]), "senator", relation))
        self.sentences = list(tables.read_json(str(self.sources["sentences"])))
        self.ids = numbered("seeds", len(self.seeds)) + numbered("sentences", len(self.sentences))
        values = mentions.value_pattern(relation)
        self.mentions = [list(mentions.mentions(sentence, relation, values)) for sentence in self.sentences]

    def run(self, subset: Sequence[int]) -> tuple[list[Json], Cost]:
        first_sentence = len(self.seeds)
        seeds = [self.seeds[i] for i in subset if i < first_sentence]
        found = [mention for i in subset[len(seeds) :] for mention in self.mentions[i - first_sentence]]
        cost = Cost(1, len(subset) - len(seeds))
        extracted: list[Json] = []
        for _ in range(2):
            learned = patterns.learn(self.relation, found, seeds + extracted)
            cost += Cost(2, 2 * len(found) + len(seeds) + len(extracted) + len(learned))
            extracted = tuples.extract(self.relation, self.SUPPORT, found, learned)
        return extracted, cost
