"""Reads order lines, `ORDER SHOP STATUS`, and writes each refund as JSON."""

import json
import sys

for line in sys.stdin:
    match line.split():
        case [order, shop, "refunded"]:
            print(json.dumps({"shop": shop, "order": order}))
