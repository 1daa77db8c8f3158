"""Times a pandas step on made-up orders. Prints the seconds of the call, and those until the collector has it all."""

import json
import sys
import time

import numpy as np
import pandas as pd
import prober


def made_up(count: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    people = random.integers(count // 10 + 1, size=count)
    days = pd.date_range("2024-01-01", periods=365).strftime("%d/%m/%Y").to_numpy()
    columns = {
        "id": np.arange(count),
        "email": [f" Customer.{person}+news@Shop{person % 97}.example " for person in people],
        "address": [
            f"{person % 900 + 1} Filler Street, Town {person % 311}, TX {person % 99999:05}" for person in people
        ],
        "day": random.choice(days, count),
        "price": random.integers(100, 100_000, count) / 100,
        "quantity": random.integers(1, 6, count),
    }
    return pd.DataFrame(columns)


@prober.operator
def cleaned(orders: pd.DataFrame) -> pd.DataFrame:
    place = orders["address"].str.extract(r", (?P<town>[^,]+), [A-Z]{2} (?P<zip>\d{5})$")
    clean = pd.concat([orders[["id"]], place], axis=1).assign(
        email=orders["email"].str.strip().str.lower().str.replace(r"\+[^@]*", "", regex=True),
        day=pd.to_datetime(orders["day"], format="%d/%m/%Y"),
        total=orders["price"] * orders["quantity"],
    )
    clean = clean.sort_values(["email", "day", "id"])
    return clean.assign(spent=clean.groupby("email")["total"].cumsum().round(2))


if __name__ == "__main__":
    table, start = made_up(int(sys.argv[1])), time.perf_counter()
    cleaned(table)
    called = time.perf_counter() - start
    if not prober.flush(600):
        sys.exit("the collector did not get everything")
    print(json.dumps([called, time.perf_counter() - start]))
