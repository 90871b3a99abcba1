"""Does looking ahead give a more precise trial, and what does it cost in computing time?"""

import argparse
from pathlib import Path

from planners import BackwardInduction, Myopic, Rationing, Rollout, benchmark
from planners.reporting.tables import with_interval

PLANNERS = {
    "myopic": Myopic(),
    "backward induction": BackwardInduction(horizon=1),
    "rollout": Rollout(trajectories=10),
    "rationing": Rationing(),
}
TRIALS = {
    "The paper's trial: 100 subjects, and either arm for each": "paper-static",
    "Screening-v0: 300 volunteers for 60 places": "Screening-v0",
    "Supply-v0: 20 doses for 100 subjects": "Supply-v0",
    "Enrichment-v0: 400 volunteers for 100 places, and a rare event": "Enrichment-v0",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=50)
parser.add_argument("--plot", type=Path, metavar="FILE", help="play two more trials, and draw all")
args = parser.parse_args()

trials = TRIALS if args.plot else dict(list(TRIALS.items())[:2])
result = benchmark(PLANNERS, trials, args.replicates)

print("Myopic treats each subject as the last, and backward induction looks one subject ahead.")
print("Rollout simulates the rest of the trial, and rationing puts a price on what is left.")
for trial, rows in result.table.groupby("trial", sort=False):
    print(f"\n{trial}\n{'':20}{'efficiency':>20}{'CPU µs per decision':>22}")
    for row in rows.itertuples():
        efficiency = with_interval(row.efficiency, row.efficiency_low, row.efficiency_high)
        print(f"  {row.planner:18}{efficiency:>20}{row.seconds_per_decision * 1e6:22.1f}")
print("\nAn efficiency of 1 is as precise as any design could be, even with hindsight.")
print(f"± is half of a 95% interval from {args.replicates} simulated trials, played as one batch.")

if args.plot:
    figure = result.plot("efficiency")
    for panel in figure.axes:
        panel.set_ylim(0.4, 1.03)  # One scale, so that small differences look small.
    figure.savefig(args.plot, dpi=120)
