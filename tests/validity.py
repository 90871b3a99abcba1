"""What must hold of any scenario under the plain rules. `faults` lists what does not."""

import re

import numpy as np
from drawn_scenarios import draw, rewritings
from scipy.stats import binom

from planners import Minimisation, PermutedBlocks, Random, compare, sample_size
from planners.studies.running.measures import suffix
from planners.studies.running.power import resized, size_unit
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.draws import draw_trials, with_truth
from seqdesign_env.trial.simulator import Simulator

RULES = {"random": Random(), "blocks": PermutedBlocks(strata=True), "minimisation": Minimisation()}
BY_CHANCE = 2e-4
"""A rate is a fault if a right one would lie so far out with less than this probability."""


class RefusedError(Exception):
    """The scenario, or its null, was refused with a message."""


def faults(seed, replicates, large=100_000, sized=True, rates=None):
    """Sentences about the scenario of this seed. Its error rates are appended to `rates`."""
    drawn = draw(seed)
    try:
        scenario = drawn.load()
        null = scenario.under_null()
    except ValueError as error:
        raise RefusedError(error) from None
    study = compare(scenario, RULES, replicates, seed, bound=False, null=True, curves=0)
    yield from error_rates(study, null, [] if rates is None else rates)
    yield from invariance(drawn, scenario, seed)
    yield from true_effect(scenario, large, seed)
    yield from agreement(study, seed, sized)


def too_many(count, trials, rate):
    return binom.sf(count - 1, trials, rate) < BY_CHANCE


def error_rates(study, null, rates):
    protocol = study.scenario.protocol
    settings, plan = protocol.spec.analysis, protocol.analysis
    notes = " ".join(study.notes())
    few_events = "few events" in notes
    # The model's own variance is wrong if only the truth has a term, and a note then says so.
    if "vary more than the analysis assumes" in notes:
        return
    effects = null.true_effects(null.truth.coefficients[None])[0]
    true = np.flatnonzero(np.isclose(effects, plan.nulls, rtol=1e-5, atol=1e-9))
    # Balance that the analysis ignores, or subjects who are not drawn afresh, widen an interval.
    cohort = study.scenario.to_dict().get("cohort", {})
    fixed = cohort.get("order", "resample") != "resample" or not study.scenario.truth.law.static
    for name, trials in study.trials.groupby("planner"):
        size = len(trials)
        claims = trials[[f"null_rejected{suffix(k)}" for k in true]].to_numpy()
        for k, count in zip(true, claims.sum(axis=0), strict=True):
            level = settings.alpha / (settings.sides if plan.nulls[k] else 1)
            rates.append(("type I error over its level", count / size / level, few_events))
            if too_many(count, size, level):
                yield f"{name}: type I error {count / size:.3f} for {plan.names[k]}, above {level}"
        any_claim = claims.any(axis=1).sum()
        if settings.multiplicity == "holm" and too_many(any_claim, size, settings.alpha):
            yield f"{name}: familywise error {any_claim / size:.3f} under Holm's method"
        for k, contrast in enumerate([] if protocol.stopping else plan.names):
            covered = trials[f"covered{suffix(k)}"].sum()
            rates.append(("coverage", covered / size, few_events))
            may_be_wide = few_events or fixed or (name != "random" and "does not adjust" in notes)
            may_be_wide |= name != "random" and bool(plan.omitted)
            low = too_many(size - covered, size, settings.alpha) and not few_events
            low &= "have a long tail" not in notes and "covers too seldom" not in notes
            if low or (too_many(covered, size, 1 - settings.alpha) and not may_be_wide):
                yield f"{name}: coverage {covered / size:.3f} for {contrast}"


def finished(scenario, draws, arms):
    simulator = Simulator(scenario.protocol, draws)
    for column in arms.T:
        simulator.step(column)
    analysis = simulator.state.analysis()
    covered = analysis.covers(scenario.true_effects(draws.truth), 0.05) | analysis.separated
    return simulator, simulator.rejections(analysis), covered


def random_arms(protocol, seed, trials):
    shape = trials, protocol.subjects
    return np.random.default_rng(seed).choice(len(protocol.arms), shape, p=protocol.shares)


def invariance(drawn, scenario, seed, trials=48):
    """The same subjects, arms and responses get the same verdicts, however the trial is written."""
    streams, arms = (
        Streams.of_replicates(seed, 0, trials),
        random_arms(scenario.protocol, seed, trials),
    )
    first, *verdicts = finished(scenario, draw_trials(scenario, streams), arms)
    for name, other, order, change in rewritings(drawn):
        rewritten = other.load()
        draws = draw_trials(rewritten, streams)
        if not scenario.protocol.calendar:  # There, fixed responses would be a finished trial's.
            draws = draws._replace(responses=np.ascontiguousarray(change(first.hidden.outcomes)))
        second, *again = finished(rewritten, draws, order[arms])
        columns = order[1:] - 1 if order[0] == 0 and name == "order of the arms" else slice(None)
        same = all(np.array_equal(x, y[:, columns]) for x, y in zip(verdicts, again, strict=True))
        if not (same and np.array_equal(first.hidden.stop, second.hidden.stop)):
            yield f"the {name} changes a verdict"


def true_effect(scenario, large, seed):
    """Many subjects like those who enrol, in one trial, estimate the true effects."""
    protocol = scenario.protocol
    whole = scenario.again(subjects=large, **_as_one_trial(scenario, large))
    small = draw_trials(scenario, Streams.of_replicates(seed, 0, 2 * large // protocol.subjects))
    enrolled = np.arange(protocol.subjects) < small.sizes[:, None]
    places = np.nonzero(enrolled)[1][:large]
    draws = draw_trials(whole, Streams.of_replicates(seed, 0, 1))
    # Sorted by their place in the small trials, they get a follow-up like their own.
    order = np.argsort(places, kind="stable")
    covariates = small.covariates[enrolled][:large][order]
    if protocol.family.exposure:
        draws = draws._replace(exposures=small.exposures[enrolled][:large][order][None])
    draws = draws._replace(
        covariates=covariates[None], initial=random_arms(whole.protocol, seed, 1)
    )
    analysis = Simulator(whole.protocol, with_truth(whole, draws, draws.truth)).state.analysis()
    claimed = scenario.true_effects(scenario.truth.coefficients[None])
    for name, z in zip(protocol.analysis.names, analysis.wald(claimed)[0], strict=True):
        if abs(z) > 4.5:
            yield f"a trial of {large:,} is {z:.1f} standard errors from the true {name}"


def _as_one_trial(scenario, large):
    settings = {"stopping": {}, "dropout": 0, "shortfall": 0, "batch": 1, "delay": {}}
    if calendar := scenario.setting("calendar"):
        share = calendar.get("events", 0) / scenario.protocol.calendar.expected_size
        settings["calendar"] = calendar | {"events": min(round(share * large), large) or None}
    cohort = scenario.to_dict().get("cohort")
    return settings | ({"cohort": cohort | {"order": "resample"}} if cohort else {})


def agreement(study, seed, sized, replicates=100):
    """The notes give the study's true effect, and `size` gives the power that `compare` does."""
    scenario = study.scenario
    name = re.escape(scenario.protocol.analysis.names[0])
    said = float(re.search(rf"{name} = (-?[\d.]*\d(e[-+]\d+)?)", " ".join(study.notes()))[1])
    if not np.allclose(study.trials["true_effect"], said, rtol=1e-3):
        yield f"the notes give a true effect of {said}"
    if not sized:
        return
    rule = dict([list(RULES.items())[seed % len(RULES)]])
    try:
        sizes = sample_size(scenario, rule, 0.6, replicates, seed, max_subjects=1000)
    except ValueError as error:
        if not re.search("does not reach power|cohort has", str(error)):
            yield f"size fails: {error}"
        return
    again = resized(scenario, int(sizes[size_unit(scenario)].item()))
    check = compare(again, rule, replicates, seed, bound=False, curves=0)
    if check.summary()["power"].item() != sizes["power"].item():
        yield "size and compare give different powers"
    if check.notes()[:2] != sizes.attrs["notes"][:2]:
        yield "size and compare describe different effects"
