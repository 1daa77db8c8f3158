"""Sums sales by shop with pandas."""

import sys

import pandas as pd

pd.read_csv(sys.stdin).groupby("shop")["amount"].sum().to_csv(sys.stdout)
