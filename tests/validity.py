"""What must hold of any scenario under the plain rules. `faults` lists what does not."""

import re

import numpy as np
from drawn_scenarios import draw, enlarged, rewritings
from scipy.stats import binom

from planners import Minimisation, PermutedBlocks, Random, compare, sample_size
from planners.studies.running.measures import suffix
from planners.studies.running.power import resized, size_unit
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.effects import lacking_terms
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.enrolment import needs_rehearsal, places_differ
from seqdesign_env.trial.simulator import Simulator

RULES = {"random": Random(), "blocks": PermutedBlocks(strata=True), "minimisation": Minimisation()}
BY_CHANCE = 2e-4
"""A rate is a fault if a right one would lie so far out with less than this probability."""
LARGE_TRIAL = 4000


class RefusedError(Exception):
    """The scenario, or its null, was refused with a message."""


def faults(seed, replicates, large=100_000, sized=True, rates=None):
    """Sentences about the scenario of this seed. Its error rates are appended to `rates`."""
    try:
        drawn = draw(seed)
        scenario = drawn.load()
        null = scenario.under_null()
    except ValueError as error:
        raise RefusedError(error) from None
    study = compare(scenario, RULES, replicates, seed, bound=False, null=True, curves=0)
    yield from error_rates(study, null, [] if rates is None else rates)
    plain = drawn.without("truth.spread", "stopping.precision")
    yield from invariance(plain, plain.load(), seed)
    yield from true_effect(drawn, large, seed)
    yield from agreement(study, seed, sized and not scenario.protocol.limits)
    if "belief" in drawn.settings:
        with_it, without = (
            compare(x.load(), RULES, 4, seed, curves=0).trials
            for x in (drawn, drawn.without("belief"))
        )
        if not with_it.equals(without):
            yield "the belief changes a result"


def too_many(count, trials, rate):
    return binom.sf(count - 1, trials, rate) < BY_CHANCE


def error_rates(study, null, rates):
    protocol = study.scenario.protocol
    settings, plan = protocol.spec.analysis, protocol.analysis
    notes = " ".join(study.notes())
    few_events, lacking = "few events" in notes, lacking_terms(study.scenario)
    # The model's own variance is wrong if only the truth has a term, and a note then says so.
    if "vary more than the analysis assumes" in notes or "variances can differ" in notes:
        return
    effects = null.true_effects(null.truth.coefficients[None])[0]
    true = np.flatnonzero(np.isclose(effects, plan.nulls, rtol=1e-2, atol=1e-9))
    # Balance that the analysis ignores, or subjects who are not drawn afresh, widen an interval.
    cohort = study.scenario.to_dict().get("cohort", {})
    fixed = cohort.get("order", "resample") != "resample" or places_differ(study.scenario)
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
            may_be_wide = few_events or fixed or (name != "random" and lacking)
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
    arms = np.random.default_rng(seed).choice(len(protocol.arms), shape, p=protocol.shares)
    return protocol.limits.fit_in(arms) if protocol.limits else arms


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
        if needs_rehearsal(scenario) and name in ("order of the arms", "swapped outcomes"):
            again[1] = verdicts[1][:, columns]  # The rehearsals then differ by chance.
        same = all(np.array_equal(x, y[:, columns]) for x, y in zip(verdicts, again, strict=True))
        if not (same and np.array_equal(first.hidden.stop, second.hidden.stop)):
            yield f"the {name} changes a verdict"


def true_effect(drawn, large, seed):
    """In large trials under a fair coin, the mean estimate is the stated effect.

    No note excuses a case. The trials have `large` subjects in all.
    """
    scenario = enlarged(drawn, LARGE_TRIAL // drawn.settings["subjects"]).load()
    count = large // LARGE_TRIAL
    trials = compare(scenario, {"coin": Random()}, count, seed, bound=False, curves=0).trials
    for k, name in enumerate(scenario.protocol.analysis.names):
        errors = trials[f"estimate{suffix(k)}"] - trials[f"true_effect{suffix(k)}"]
        variance = max(errors.var(), (trials[f"standard_error{suffix(k)}"] ** 2).median())
        if not abs(z := errors.mean() / np.sqrt(variance / count)) < 4.5:
            yield f"large trials are {z:.1f} standard errors from the true {name}"


def agreement(study, seed, sized, replicates=100):
    """The notes give the study's true effect, and `size` gives the power that `compare` does."""
    scenario = study.scenario
    name = re.escape(scenario.protocol.analysis.names[0])
    said = float(re.search(rf"{name} = (-?[\d.]*\d(e[-+]\d+)?)", " ".join(study.notes()))[1])
    drawn = scenario.truth.spread.any()
    if not (drawn or np.allclose(study.trials["true_effect"], said, rtol=1e-3)):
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
    if check.notes()[:3] != sizes.attrs["notes"][:3]:
        yield "size and compare describe different effects"
