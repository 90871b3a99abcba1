"""Scenarios whose settings are drawn at random, so that features meet in every combination.

A new setting of the scenario format joins `draw`. The truth is kept as each arm's own coefficients,
so that the same trial can be written under any coding, order of the arms and units.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from helpers import GAMMA

from planners.studies.normal_theory import large_trials
from seqdesign_env import load_scenario
from seqdesign_env.trial.enrolment import places_differ

ARMS = [
    *[["control", "treated"]] * 4,
    ["control", "low", "high"],
    ["control", "low", "mid", "high"],
    {"a": ["no", "yes"], "b": ["no", "yes"]},
    {"a": ["no", "yes"], "b": ["none", "some", "more"]},
]


@dataclass(frozen=True)
class Drawn:
    settings: dict  # All of the scenario but its true coefficients
    by_arm: dict  # For "" (the intercept) and each covariate term: its coefficient on every arm

    @property
    def family(self):
        return self.settings["response"]["family"]

    def with_settings(self, **sections):
        """A copy with these keys replaced, or these keys of a section if given as a dict."""
        settings = copy.deepcopy(self.settings)
        for key, value in sections.items():
            merged = isinstance(value, dict) and key != "arms"
            settings[key] = settings.get(key, {}) | value if merged else value
        return replace(self, settings=settings)

    def without(self, *keys):
        """A copy without these keys, such as "belief" or "truth.spread"."""
        settings = copy.deepcopy(self.settings)
        for key in keys:
            section, _, name = key.rpartition(".")
            (settings.get(section, {}) if section else settings).pop(name, None)
        return replace(self, settings=settings)

    def load(self):
        """The scenario, with the truth written in its coding."""
        bare = {key: x for key, x in self.settings.items() if key in ("arms", "doses", "coding")}
        bare["subjects"] = 9
        if "doses" in bare:  # A polynomial through every dose
            bare["terms"] = [":".join(["dose"] * k) for k in range(1, len(bare["doses"]))]
        model = load_scenario(bare).protocol.model
        coefficients = {}
        for term, values in self.by_arm.items():
            solved = np.linalg.solve(model.coding.codes, values)
            for name, value in zip(["", *model.names[1:]], solved, strict=True):
                size = np.abs(model.coding.codes[:, model.spellings[name or "intercept"]]).max()
                if abs(value) * size > 1e-9 * np.abs(values).max():
                    coefficients[":".join(filter(None, [term, name])) or "intercept"] = value
        return load_scenario(self.with_settings(truth={"coefficients": coefficients}).settings)


def draw(seed):
    rng = np.random.default_rng([seed, 20])

    def pick(*options):
        return options[rng.integers(len(options))]

    def maybe(chance):
        return rng.random() < chance

    arms = pick(*ARMS)
    factorial = isinstance(arms, dict)
    count = math.prod(map(len, arms.values())) if factorial else len(arms)
    n = count * pick(20, 60, 80, 120)
    family = pick("logistic", "logistic", "normal", "count", "survival")
    rate = pick(0.01, 0.05, 0.3, 0.3, 0.5)
    unit = pick(1.0, 0.01, 250.0) if family == "normal" else 1.0
    response, level = {
        "logistic": ({"good": pick(0, 1)}, math.log(rate / (1 - rate)) * pick(1, -1)),
        "normal": ({"good": pick("low", "high"), "sigma": unit}, 8.0),
        "count": ({"good": pick("low", "high"), "dispersion": pick(0, 0.5)}, math.log(6 * rate)),
        "survival": (
            {
                "good": pick(0, 1),
                "shape": pick(1, 2),
                "follow_up": pick(1, {"first": 1.5, "last": 0.5}),
            },
            math.log(2 * rate),
        ),
    }[family]

    analysis, truth = {"sides": pick(2, 2, 1)}, {}
    if family != "survival":
        analysis["estimand"] = pick("conditional", "conditional", "difference", "ratio")
    estimand = analysis.get("estimand", "conditional")
    if maybe(0.35):
        on_eta = 0.4 * unit
        plain = {"logistic": 0.05, "normal": on_eta, "count": 2 * rate}.get(family)
        ratio = 0.05 if family == "normal" else 0.4
        analysis["margin"] = {"conditional": on_eta, "difference": plain, "ratio": ratio}[estimand]
    if maybe(0.3):
        analysis["terms"] = pick([], ["z"], ["s"])
    if count > 2 and maybe(0.4):
        analysis["multiplicity"] = "holm"
    if count == 3 and estimand == "conditional" and maybe(0.5):
        low, high = "treatment[low]", "treatment[high]"
        analysis["contrasts"] = [{low: pick(1, -1)}, {high: 1}, {high: 1, low: -1}]

    effects = np.append(0.0, rng.normal(0, 0.4, count - 1))
    slope = pick(0.3, 2.0 if family == "normal" else 0.6)
    by_arm = {"": level + effects, "z": np.full(count, slope), "s": np.full(count, -0.4)}
    if only_in_truth := maybe(0.6):
        term, size = pick(("z", 0.3), ("z:z", 0.1), ("s", 0.8), ("s", 0.8))
        by_arm[term] = by_arm.get(term, 0.05) + np.append(0.0, rng.normal(0, size, count - 1))
    if maybe(0.2):
        truth["trend"] = pick(-1, 1) * unit
    if maybe(0.2) and (estimand == "conditional" or "margin" not in analysis):
        of_arms = "a" if factorial else "treatment" if count == 2 else "treatment[low]"
        truth["spread"] = {"z": 0.2 * unit, of_arms: 0.2 * unit}
    if family == "normal" and (only_in_truth or "trend" in truth or maybe(0.3)):
        analysis["estimate_sigma"] = True

    settings = {
        "subjects": n,
        "arms": arms,
        "coding": pick("signed", "indicator"),
        "covariates": {"z": {"type": "continuous"}, "s": {"type": "binary"}},
        "response": {"family": family, **response},
        "analysis": analysis,
        "truth": truth,
        "dropout": pick(0, 0, 0.15),
        "shortfall": pick(0, 0, 0.3),
        "batch": pick(1, 1, 1, 4),
        "delay": pick({}, {}, {"lag": 10}, {"arrival_rate": 2, "follow_up": 4}),
    }
    if maybe(0.5 if family == "count" else 0.25):
        rows = np.arange(2 * n)  # The later rows differ, as in a file that is sorted by site.
        data = {"z": rng.normal(rows / n - 0.5, 0.8), "s": rng.integers(2, size=2 * n)}
        settings["cohort"] = {"data": data, "order": pick("resample", "shuffle", "replay")}
    elif maybe(0.5):
        truth["covariates"] = pick(
            {"z": {"parameters": {"loc": pick(0.8, {"first": -1, "last": 1})}}},
            {"s": {"probability": {"first": 0.1, "last": 0.9}}},
        )
    if maybe(0.25):
        settings["ratio"] = [1, *[2] * (count - 1)] if count < 5 else [2, *[1] * (count - 1)]
    if maybe(0.3):
        spending = pick("obrien-fleming", "pocock")
        settings["stopping"] = {"looks": pick([0.5], [0.35, 0.6]), "efficacy": spending}
        settings["stopping"] |= {"futility": spending} if maybe(0.4) else {}
    if family == "survival":
        analysis |= {"strata": ["s"]} if maybe(0.4) else {}
        if "stopping" in settings or maybe(0.3):  # With no calendar, looks would see the future.
            events = {"events": max(round(n * rate), 8)}
            close = pick(
                events, events | {"closes": 2}, *[{"closes": 1.5}] * ("stopping" not in settings)
            )
            lost = {"dropout": {"share": settings["dropout"], "by": 1}}
            settings |= {"calendar": {"accrual": 1, **close, **lost}, "dropout": 0, "delay": {}}
            settings["response"]["follow_up"] = pick(None, 3, 0.5)
    if family == "count" and maybe(0.5):
        analysis["estimate_dispersion"] = True
        truth["dispersion"] = pick(0, 0.8)
    if family == "count" and estimand == "conditional" and "cohort" in settings:
        data["years"] = rng.uniform(0.1, 0.5, 2 * n) * (1 + 7 * data["s"])
        settings["response"]["exposure"] = "years"
    if maybe(0.2):
        settings["belief"] = {"coefficients": {"z": unit}, "spread": {"z": unit, "z:s": unit}}
    drawn = with_own_model(Drawn(settings, {k: x * unit for k, x in by_arm.items()}), seed)

    if "stopping" not in settings and family != "survival" and maybe(0.35):
        variance = np.median(large_trials(drawn.load())[1])  # Of a trial with one subject
        settings["stopping"] = {"precision": math.sqrt(variance / (pick(0.4, 0.7) * n))}
        settings["batch"] = n // 20  # The trial is analysed after every batch, which is slow.
    by_entry = "calendar" in settings or isinstance(response.get("follow_up"), dict)
    if maybe(0.3) and not by_entry and settings["batch"] == 1:
        settings |= {"screened": pick(n + 10, 2 * n), "delay": pick({}, {"lag": 10})}
        if places_differ(drawn.load()):  # A fair coin takes the first who come, which is a bias.
            del settings["screened"]
    # A fair coin gives a scarce arm to the early subjects, which is a real bias if they differ.
    if maybe(0.4) and not (by_entry or places_differ(drawn.load())):
        settings["supply"] = {drawn.load().protocol.arms[1]: round(0.7 * n / count)}
    return drawn


def with_own_model(drawn, seed):
    """Sometimes changes the family, the variances, the arms or the criterion, in place."""
    rng, settings = np.random.default_rng([seed, 21]), drawn.settings
    response, analysis, truth = (settings[key] for key in ("response", "analysis", "truth"))
    count, other_response = len(drawn.by_arm[""]), rng.random() < 0.4
    if other_response and drawn.family == "logistic":
        response["family"] = "probit"
        drawn.by_arm.update({term: values / 1.8 for term, values in drawn.by_arm.items()})
    elif other_response and drawn.family == "count" and "exposure" not in response:
        settings["response"] = {"family": GAMMA, "good": response["good"]}
        analysis.pop("estimate_dispersion", None)
        truth.pop("dispersion", None)
    elif other_response and drawn.family == "normal":
        assumed, real = (response["sigma"] * rng.uniform(0.5, 2, (2, count))).tolist()
        response["sigma"] = assumed
        truth |= {"sigma": real} if analysis.get("estimate_sigma") else {}
    plain = not ({"margin", "contrasts"} & analysis.keys() or "spread" in truth)
    if rng.random() < 0.6 and count > 2 and isinstance(settings["arms"], list) and plain:
        del settings["arms"]
        settings["doses"] = [0, 10, 40, 100][:count]
        settings["terms"] = ["z", "s", "dose", "dose:dose"][: rng.integers(3, 5)]
        analysis |= {"estimate_sigma": True} if drawn.family == "normal" else {}
    if rng.random() < 0.1:
        settings["criterion"] = {"function": np.linalg.det, "stacked": True}
    return drawn


def enlarged(drawn, times):
    """The same trial with so many times the subjects, and its stops at the same shares of those."""
    settings = copy.deepcopy(drawn.settings)
    stopping, calendar = settings.get("stopping", {}), settings.get("calendar", {})
    counts = [(settings, "subjects"), (settings, "screened"), (calendar, "events")]
    for section, key in counts + [(settings["supply"], arm) for arm in settings.get("supply", ())]:
        if key in section:
            section[key] *= times
    if "precision" in stopping:
        stopping["precision"] /= math.sqrt(times)
        settings["batch"] *= times
    if cohort := settings.get("cohort"):
        cohort["data"] = {name: column.repeat(times) for name, column in cohort["data"].items()}
    return replace(drawn, settings=settings)


def _in_days(times):
    if isinstance(times, dict):
        return {key: x if key in ("events", "share") else _in_days(x) for key, x in times.items()}
    return times and 365 * times


def rewritings(drawn):
    """The same trial, which must have no spread and no precision, written in other ways.

    Each is a name, the new `Drawn`, the new index of each arm, and the change to the responses.
    """
    settings, family = drawn.settings, drawn.family
    analysis, response = settings["analysis"], settings["response"]
    count = len(drawn.by_arm[""])
    same = np.arange(count)
    is_ratio = analysis.get("estimand") == "ratio"

    def rescaled(base, factor, shift=0.0):
        by_arm = {key: x * factor + shift * (key == "") for key, x in base.by_arm.items()}
        trend = factor * settings["truth"].get("trend", 0)
        return replace(base.with_settings(truth={"trend": trend}), by_arm=by_arm)

    def with_sigmas(base, change):
        given = [key for key in ("response", "truth") if "sigma" in settings[key]]
        return base.with_settings(
            **{k: {"sigma": change(np.array(settings[k]["sigma"]))} for k in given}
        )

    if "doses" in settings:
        micrograms = [1000 * dose for dose in settings["doses"]]
        yield "unit of the dose", drawn.with_settings(doses=micrograms), same, lambda y: y
    coding = {"signed": "indicator", "indicator": "signed"}[settings["coding"]]
    yield "coding", drawn.with_settings(coding=coding), same, lambda y: y

    order = None
    if count == 2 and analysis["sides"] == 2 and "margin" not in analysis:
        order = [1, 0]
    elif count == 4 and isinstance(settings.get("arms"), list):
        order = [0, 1, 3, 2]
    if order:
        moved = drawn.with_settings(arms=[settings["arms"][k] for k in order])
        if "ratio" in settings:
            moved = moved.with_settings(ratio=[settings["ratio"][k] for k in order])
        moved = with_sigmas(moved, lambda sigmas: sigmas[order] if sigmas.ndim else sigmas)
        by_arm = {term: values[order] for term, values in drawn.by_arm.items()}
        yield "order of the arms", replace(moved, by_arm=by_arm), np.array(order), lambda y: y

    if family == "normal":
        shift = 0.0 if is_ratio else 3e5 * np.min(response["sigma"])
        moved = with_sigmas(drawn, lambda sigmas: 30 * sigmas)
        if "margin" in analysis and not is_ratio:
            moved = moved.with_settings(analysis={"margin": 30 * analysis["margin"]})
        yield "units and origin", rescaled(moved, 30, shift), same, lambda y: 30 * y + shift
    if family == "survival":
        time = response["follow_up"]
        moved = drawn.with_settings(response={"follow_up": _in_days(time)})
        if "calendar" in settings:
            moved = moved.with_settings(calendar=_in_days(settings["calendar"]))
        moved = rescaled(moved, 1, -response["shape"] * math.log(365))
        yield "unit of time", moved, same, lambda y: y * [365, 1]
    if family in ("logistic", "probit", "normal") and not is_ratio:
        good = {0: 1, 1: 0, "low": "high", "high": "low"}[response["good"]]
        moved = rescaled(drawn.with_settings(response={"good": good}), -1)
        yield "swapped outcomes", moved, same, lambda y: (family != "normal") - y
