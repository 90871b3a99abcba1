"""What only the simulator knows: the real model and the real law of the covariates."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.families.base import CohortFit, Family
from seqdesign_env.model.terms import INTERCEPT, MAX_FACTORS, Key, Terms, factors_in, key_of
from seqdesign_env.scenario.analysis_plan import AnalysisPlan, analysis_terms
from seqdesign_env.scenario.build_model import build_terms, extended, term_names
from seqdesign_env.scenario.laws import Law
from seqdesign_env.scenario.records import Records
from seqdesign_env.scenario.spec import DOSE, BeliefSpec, ScenarioSpec
from seqdesign_env.scenario.variables import Arms
from seqdesign_env.tables.decoding import warn_of_table


@dataclass(frozen=True, eq=False)
class Truth:
    """The real model and law. Each trial draws independent normal coefficients from it.

    The model has Q columns: the q of the design's model, and then any others that are named.
    """

    coefficients: Floats  # [Q] their means
    spread: Floats  # [Q] their standard deviations; 0 for a fixed coefficient
    law: Law
    trend: float = 0.0  # The drift in η from the first subject to subject n
    selection_bias: float = 0.0
    terms: Terms | None = None  # None if the truth has just the design's columns
    dispersion: float | None = None  # Of a count, if it is not the assumed one
    exposures: Law | None = None  # Of a count, if a cohort gives them. It picks the same rows.
    sigma: float | list[float] | None = None  # Of a normal response, if it is not the assumed one

    def family(self, assumed: Family) -> Family:
        """The `assumed` response family, with the true dispersion or σ."""
        given = self.dispersion if self.sigma is None else self.sigma
        return assumed if given is None else assumed.with_dispersions(np.ravel(given).tolist())

    def draw(self, streams: Streams) -> Floats:
        """[B, Q] the true coefficients of B trials, one for each stream."""
        beta = np.tile(self.coefficients, (len(streams), 1))
        if self.spread.any():
            beta += self.spread * ndtri(streams.uniform(len(self.spread)))
        return beta

    def drifts(self, people: int) -> Floats:
        """[people] what the trend adds to the η of each person who may come."""
        return np.linspace(0, self.trend, people)


def believed(spec: ScenarioSpec, law: Law) -> Truth | None:
    """The scenario's belief, as the truth that planners expect under the assumed `law`."""
    if spec.belief is None:
        return None
    terms = true_terms(spec, spec.belief)
    means = terms.vector("belief.coefficients", spec.belief.coefficients)
    return Truth(means, terms.vector("belief.spread", spec.belief.spread), law, terms=terms)


def true_terms(spec: ScenarioSpec, belief: BeliefSpec | None = None) -> Terms:
    """The model's columns, and then any others that the analysis or the truth or `belief` names."""
    section = belief or spec.truth
    terms = extended(spec, term_names(spec), analysis_terms(spec))
    if spec.truth.means and not belief:  # Every arm needs a coefficient of its own.
        powers = [":".join([DOSE] * k) for k in range(2, len(spec.doses or ()))]
        if len(powers) >= MAX_FACTORS:
            raise ValueError(
                f"truth.means takes at most {MAX_FACTORS + 1} doses; give truth.coefficients"
            )
        terms = extended(spec, terms, [*Arms(spec.arms).terms(), *powers])
    known = [*spec.covariates, *spec.arms]
    spellings = build_terms(spec, terms).spellings
    named = [name for name in (*section.coefficients, *section.spread) if name not in spellings]
    others = [re.sub(r"\[.*?\](?=:|$)", "", name) for name in named]  # Less their levels
    sound = [term for term in others if set(factors_in(term, known)) <= set(known)]
    return build_terms(spec, extended(spec, terms, sound))


def unmodelled(plan: AnalysisPlan, terms: Terms) -> Bools:
    """[Q] which of the truth's columns, `terms`, the analysis's model lacks."""
    strata, own = set(plan.strata), plan.regression.terms.keys
    # A column that is constant within each stratum is taken in by the strata's own baselines.
    absorbed = [{part.covariate for part in parts} <= strata for parts in terms.columns]
    lacking: Bools = ~(np.array([key in own for key in terms.keys]) | absorbed)
    return lacking


def check_means(spec: ScenarioSpec, family: Family, terms: Terms) -> None:
    """Refuse `truth.means` if no coefficients can give them, or if those are given too."""
    means, arms = spec.truth.means or [], Arms(spec.arms).names
    if not family.has_mean:
        raise ValueError(
            f"truth.means does not go with {family.name} times, which are censored; give the log "
            "hazard and the log hazard ratios in truth.coefficients"
        )
    if spec.response.mean_exposure and not family.exposure:
        raise ValueError(
            "with no response.exposure, truth.means are each subject's whole count, so "
            "response.mean_exposure would have no effect; remove it, or name a column in "
            "response.exposure to make them rates"
        )
    if len(means) != len(arms):
        raise ValueError(
            f"truth.means lists {len(means)} numbers; give {len(arms)}, one for each arm, in the "
            f"order {', '.join(arms)}"
        )
    low, high = family.limits[0]
    for arm, mean in zip(arms, means, strict=True):
        if not low < mean < high:
            raise ValueError(
                f"truth.means gives {arm} a mean of {mean:g}, but that of a {family.name} response "
                f"lies strictly between {low:.3g} and {high:.3g}; correct it"
            )
    for name in spec.truth.coefficients:
        if terms.spellings[name] not in terms.of_covariates:
            raise ValueError(
                "truth.means sets the intercept and the arms' coefficients, but truth.coefficients "
                f"gives {name!r} too; remove one"
            )


def on_the_control(terms: Terms, coefficients: Floats) -> dict[str, float]:
    """The control arm's own coefficients, by name: the model with that arm's codes filled in."""
    names: dict[Key, str] = {}
    totals: dict[str, float] = {}
    for parts, value in zip(terms.columns, coefficients * terms.coding.codes[0], strict=True):
        covariates = [part for part in parts if not part.codes]
        spelling = ":".join(part.name for part in covariates) or INTERCEPT
        name = names.setdefault(key_of(covariates), spelling)
        totals[name] = totals.get(name, 0.0) + float(value)
    return totals


def fit_cohort(family: Family, terms: Terms, records: Records) -> CohortFit:
    """The coefficients that fit a cohort's own outcomes, and the family's settings that do."""
    complete = ~np.isnan(records.treatments + records.responses[:, 0])
    source = records.table.source
    if not complete.any():
        raise ValueError(f"truth.fit: no row of {source} has both an arm and a response")
    if not complete.all():
        rows = [records.table.rows[k] for k in np.flatnonzero(~complete).tolist()]
        warn_of_table(
            f"{source}: {len(rows)} rows lack an arm or a response (first: {rows[:5]}), so the "
            "truth is fitted without them; their covariates stay in the cohort"
        )
    arms = records.treatments[complete].astype(np.int64)
    rows_taken = terms.rows_taken(records.covariates[complete], arms)
    try:
        fit = family.fit_cohort(rows_taken, records.responses[complete])
    except ValueError as error:
        raise ValueError(f"truth.fit: in {source}, {error}") from None
    if fit.separated:
        names = ", ".join(terms.names[k] for k in fit.separated[:5])
        warn_of_table(
            f"{source} is separated in {names}: some subjects' responses are predicted perfectly, "
            "as when a level has no event. Those fitted coefficients rest on the prior, so check "
            "their size"
        )
    return fit
