"""Scores rules on fresh, paired trials of the tasks, and writes benchmarks/leaderboard.csv.

It replaces the rows that it plays, and keeps all others. It then fills in each table of the README
and the docs whose first heading is "score on". There a row names a task, and a column names a rule.
"""

import argparse
import json
import re
import zipfile
from pathlib import Path

import pandas as pd
from leaderboard_rules import RULES

import planners
from planners.reporting.tables import with_interval
from seqdesign_env import load_scenario
from seqdesign_env.common.files import replacing
from seqdesign_env.episodes.tasks import SUITE

ROOT = Path(__file__).parents[1]
FILE = ROOT / "benchmarks" / "leaderboard.csv"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TASKS = [name.removeprefix("seqdesign/") for name in SUITE]
SEED = 31415  # No rule was trained or tuned on its trials.
MEASURES = ["score", "score_low", "score_high", "cost", "guess_rate", "seconds_per_decision"]
TABLE = re.compile(r"^\| score on \|.*\n(?:\|.*\n)+", re.MULTILINE)


def replicates_for(task, rule):
    """Fewer trials for the slowest rules, and more on the task whose costs vary most."""
    slow = rule in ("backward", "rollout")
    if load_scenario(task).protocol.limits:
        return 100 if slow else 400
    if slow:
        return {"Paper-v0": 4000, "ManyCovariates-v0": 100, "Prognosis-v0": 100}.get(task, 500)
    return 16_000 if task == "Paper-v0" else 2000


def load_model(path):
    """A saved PPO or MaskablePPO model of raw observations. Loading one runs its code."""
    with zipfile.ZipFile(path) as saved:
        module = json.loads(saved.read("data"))["policy_class"]["__module__"]
    if "maskable" in module:
        from sb3_contrib import MaskablePPO as Kind
    else:
        from stable_baselines3 import PPO as Kind
    return planners.Agent(Kind.load(path, device="cpu"), normaliser=False)


def play(task, rules, replicates=None):
    """The rows for one task. Rules with equally many replicates share the reference's run."""
    rules = {name: x.get(task) if isinstance(x, dict) else x for name, x in rules.items()}
    counts = {name: replicates or replicates_for(task, name) for name in rules if rules[name]}
    for count in set(counts.values()):
        group = {name: rules[name] for name in counts if counts[name] == count}
        for row in planners.benchmark(group, {task: task}, count, SEED).table.itertuples():
            if pd.isna(row.score):
                print(f"{row.planner} has no score on {task}: {row.reason}")
                continue
            models = group[row.planner] if isinstance(group[row.planner], list) else []
            steps = [getattr(getattr(x, "model", x), "num_timesteps", 0) for x in models]
            yield (
                {"task": task, "rule": row.planner}
                | {x: getattr(row, x) for x in MEASURES}
                | {
                    "replicates": count,
                    "seed": SEED,
                    "training_seeds": len(models),
                    "training_steps": max(steps, default=0),
                    "version": planners.__version__,
                }
            )


def read():
    return pd.read_csv(FILE, dtype={"rule": str, "version": str}, keep_default_na=False)


def store(rows):
    """Put these rows in the file, in place of any for the same task and rule."""
    board = pd.concat([*([read()] if FILE.exists() else []), pd.DataFrame(rows)])
    board = board.drop_duplicates(["task", "rule"], keep="last")
    board = board.sort_values("rule").sort_values(
        "task", key=lambda x: x.map(TASKS.index), kind="stable"
    )
    with replacing(FILE) as partial:
        board.to_csv(partial, index=False, float_format="%.5g", lineterminator="\n")


def cells(board):
    """Each cell's text, by task and heading. A score has the digits that its interval allows."""
    found = {(x, "frozen cost"): f"{SUITE[f'seqdesign/{x}'].reference_cost:.3f}" for x in TASKS}
    for row in board.itertuples():
        found[row.task, row.rule] = with_interval(row.score, row.score_low, row.score_high)
    return found


def filled(page, found):
    """The page's text with its tables of scores filled in."""

    def fill(table):
        top, _, *rows = table[0].splitlines()
        headings = [x.strip() for x in top.split("|")[2:-1]]
        lines = [top, "|---" * (1 + len(headings)) + "|"]
        for task in (row.split("`")[1] for row in rows):
            texts = [f"`{task}`", *(found.get((task, x), "") for x in headings)]
            lines.append(f"| {' | '.join(texts)} |".replace("  ", " "))
        return "\n".join(lines) + "\n"

    return TABLE.sub(fill, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--task", action="append", choices=TASKS, metavar="ID", help="repeat it; default: all")
    add("--rule", action="append", choices=RULES, metavar="NAME", help="repeat it; default: all")
    add(
        "--models",
        nargs=2,
        metavar=("NAME", "DIR"),
        help="play saved PPO or MaskablePPO models as the rule NAME, and no default rule. "
        "DIR has a file for each task and training seed, named like Balance-v0-0.zip",
    )
    add("--replicates", type=int, help="for every row, in place of the usual numbers")
    add("--tables-only", action="store_true", help="play nothing, and fill in the tables")
    args = parser.parse_args()

    tasks = [] if args.tables_only else args.task or TASKS
    rules = {name: RULES[name] for name in args.rule or ([] if args.models else RULES)}
    if args.models:
        name, folder = args.models
        files = {task: sorted(Path(folder).glob(f"{task}-*.zip")) for task in tasks}
        if not (all if args.task else any)(files.values()):
            parser.error(f"{folder} has no file named {min(files, key=files.get)}-SEED.zip")
        rules[name] = {task: list(map(load_model, paths)) for task, paths in files.items()}
    for task in tasks:
        if rows := list(play(task, rules, args.replicates)):
            store(rows)
            print(f"{task}: wrote {', '.join(row['rule'] for row in rows)}", flush=True)
    found = cells(read())
    for page in PAGES:
        if (text := filled(old := page.read_text("utf-8"), found)) != old:
            with replacing(page) as partial:
                partial.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
