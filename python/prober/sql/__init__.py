"""Runs a SQL operator on DuckDB. Only Prober's sidecar uses these modules, which may change in any release.

`start` and `run` are the operator's one execution in a run, and `serve` replays any number of operators on one connection.
"""
