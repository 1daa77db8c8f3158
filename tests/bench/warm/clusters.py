"""Writes the cluster in which Splink, untrained and weighing rare cities more, puts each record of people.csv."""

import pandas as pd
import splink.comparison_library as cl
from splink import DuckDBAPI, Linker, SettingsCreator, block_on

COMPARED = ["first_name", "surname", "dob", "city", "email"]
# An untrained model gives low probabilities even to true matches.
THRESHOLD = 0.05

people = pd.read_csv("people.csv", dtype=dict.fromkeys(COMPARED, "string"))
settings = SettingsCreator(
    link_type="dedupe_only",
    comparisons=[cl.ExactMatch(column).configure(term_frequency_adjustments=column == "city") for column in COMPARED],
    blocking_rules_to_generate_predictions=[block_on("first_name"), block_on("surname")],
)
linker = Linker(DuckDBAPI().register(people), settings, log_level="ERROR")
pairs = linker.inference.predict(threshold_match_probability=THRESHOLD)
clusters = linker.clustering.cluster_pairwise_predictions_at_threshold(pairs, THRESHOLD).as_pandas_dataframe()
shown = ["unique_id", "first_name", "surname", "cluster", "cluster_id"]
clusters[shown].sort_values("unique_id").to_csv("clusters.csv", index=False)
