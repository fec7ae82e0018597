"""The numbers of `reproduce --size quick`, kept so that no change moves them unnoticed.

To accept new ones: python tests/regression.py RESULTS_FOLDER
"""

import csv
import json
import sys
from pathlib import Path

STORED = Path(__file__).parent / "fixtures/quick.csv"


def computed(folder):
    """By paper, study, row and column."""
    return {
        (path.parent.name, name, entry["row"], entry["column"]): entry["computed"]
        for path in sorted(Path(folder).glob("*/results.json"))
        for name, study in json.loads(path.read_text())["studies"].items()
        for entry in study["entries"]
        if entry["computed"] is not None
    }


def stored():
    with STORED.open(encoding="utf-8") as file:
        return {tuple(row[:-1]): json.loads(row[-1]) for row in csv.reader(file)}


if __name__ == "__main__":
    with STORED.open("w", encoding="utf-8") as file:
        rows = ((*key, f"{value:.9g}") for key, value in computed(sys.argv[1]).items())
        csv.writer(file, lineterminator="\n").writerows(rows)
