"""Reads dbt projects and their databases. Only Prober's programs use these modules, which may change in any release.

`tasks` is what the `prober` command asks for, and `queries` runs SQL operators on a project's server.
"""
