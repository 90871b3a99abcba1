"""What a better score on Curved-v0 is worth in power, with σ known and with σ estimated."""

from leaderboard import SEED
from leaderboard_rules import LEARNERS

from planners import Random, benchmark, grid
from planners.reporting.tables import formatted
from seqdesign_env import load_scenario

trials = grid(load_scenario("Curved-v0"), {"analysis.estimate_sigma": [False, True]})
rules = {"fair coin": Random(), "learner": LEARNERS["Curved-v0"]}
for label, study in benchmark(rules, trials, 2000, SEED, null=True).studies.items():
    print(label, formatted(study.summary(), ["extra_subjects", "power", "type_i_error"]), sep="\n")
