"""Writes the pairs of records in people.csv that Splink, untrained, takes for one person."""

import pandas as pd
import splink.comparison_library as cl
from splink import DuckDBAPI, Linker, SettingsCreator, block_on

COMPARED = ["first_name", "surname", "dob", "city", "email"]

people = pd.read_csv("people.csv", dtype=dict.fromkeys(COMPARED, "string"))
settings = SettingsCreator(
    link_type="dedupe_only",
    comparisons=[cl.ExactMatch(column) for column in COMPARED],
    blocking_rules_to_generate_predictions=[block_on("first_name"), block_on("surname")],
    additional_columns_to_retain=["cluster"],
)
linker = Linker(DuckDBAPI().register(people), settings, log_level="ERROR")
pairs = linker.inference.predict(threshold_match_probability=0.5).as_pandas_dataframe()
shown = [f"{column}_{side}" for side in "lr" for column in ("unique_id", "first_name", "surname", "cluster")]
pairs[shown].sort_values(["unique_id_l", "unique_id_r"]).to_csv("merges.csv", index=False)
