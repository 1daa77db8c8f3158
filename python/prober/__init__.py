"""Explains a pipeline's output record by the smallest set of source records that produces it."""

from pkgutil import extend_path

# Code generated from the .proto files is the package `prober.v1`, and must stay importable beside this one.
__path__ = extend_path(__path__, __name__)
