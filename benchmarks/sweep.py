"""Draws hundreds of scenarios, and checks that the analysis is valid in each.

    python benchmarks/sweep.py --draws 200

The settings are in tests/drawn_scenarios.py, and the properties in tests/validity.py.
"""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import validity


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first draw's seed")
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()

    rates, seconds, refused, failed = [], {}, 0, 0
    for seed in range(arguments.first, arguments.first + arguments.draws):
        start = time.process_time()
        try:
            found = list(validity.faults(seed, arguments.replicates, rates=rates))
        except validity.RefusedError as error:
            print(f"draw {seed} is refused: {error}", flush=True)
            refused += 1
            continue
        seconds[seed] = round(time.process_time() - start, 1)
        failed += bool(found)
        for fault in found:
            print(f"draw {seed}: {fault}", flush=True)
    table = pd.DataFrame(rates, columns=["rate", "value", "few events"])
    print(table.groupby(["rate", "few events"]).value.describe().round(3))
    print("CPU seconds of the slowest draws:", pd.Series(seconds).nlargest(5).to_dict())
    print(f"{arguments.draws} draws: {refused} refused, and {failed} with a fault")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
