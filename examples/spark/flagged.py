"""Reads refunds, and writes each shop that has at least three."""

import json
import sys
from collections import Counter

refunds = Counter(json.loads(line)["shop"] for line in sys.stdin)
for shop in sorted(shop for shop, count in refunds.items() if count >= 3):
    print(json.dumps({"shop": shop}))
