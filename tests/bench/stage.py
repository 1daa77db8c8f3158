"""An ordinary Python operator: parses each record, changes it, and writes it.

usage: stage.py [io|exact INPUT]
"""

import json
import os
import sys

SPECS = {"io": '{"output":%d,"inputs":{"%s":[%d]}}\n', "exact": '{"output":%d,"any_of":[{"%s":[%d]}]}\n'}


def main(kind: str = "", dataset: str = "") -> None:
    template, encode = SPECS.get(kind), json.JSONEncoder(separators=(",", ":")).encode
    with open(os.environ.get("PROBER_SPEC", os.devnull), "a") as spec:
        for position, line in enumerate(sys.stdin, 1):
            record = json.loads(line)
            record["stage"] += 1
            sys.stdout.write(encode(record) + "\n")
            if template:
                spec.write(template % (position, dataset, position))


if __name__ == "__main__":
    main(*sys.argv[1:])
