"""What a note on a result is, and the words of every kind.

The words are format strings, filled with the note's figures. Three forms are added:

- `{names}` lists the first few of a list's items.
- `{shares:.0% under}` lists a dict's items, as in "12% under myopic, 3% under random".
- `{flag:?words}` gives those words only if the figure is true, and `{flag:!words}` if it is not.
"""

import string
from typing import Any

from seqdesign_env.common.text import listed


class Note(str):
    """A few plain sentences on a study, which a program can also read.

    Attributes:
        kind: What the note is about, such as "few_events". It stays if the words are improved.
        figures: The numbers and names in it, as plain data.
        detail: Whether it explains only the later tables, and so is left out in brief.
    """

    kind: str
    figures: dict[str, Any]
    detail: bool

    @classmethod
    def worded(cls, text: str, kind: str, figures: dict[str, Any], detail: bool) -> "Note":
        """A note that has its words already, as a stored one does."""
        made = cls(text)
        made.kind, made.figures, made.detail = kind, figures, detail
        return made


def note(kind: str, detail: bool = False, **figures: Any) -> Note:
    """The note of this kind, with these figures."""
    figures = {key: x.tolist() if hasattr(x, "tolist") else x for key, x in figures.items()}
    text = _Formatter().format(" ".join(WORDS[kind].split()), **figures)
    return Note.worded(text, kind, figures, bool(detail))


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith(("?", "!")):
            return format_spec[1:] if bool(value) == (format_spec[0] == "?") else ""
        if isinstance(value, dict):
            form, word = format_spec.split(" ")
            value = [f"{x:{form}} {word} {name}" for name, x in value.items()]
        return listed(value) if isinstance(value, list | tuple) else format(value, format_spec)


WORDS = {
    # The true effect
    "true_effect": """{effects}{placeholder:? That effect was made up when the scenario file was
        written, and so is any power or sample size that rests on it. Put the effect that you
        expect in truth.coefficients.}""",
    "true_means": "The true {what}{drawn:?, at the mean of the drawn coefficients,} is {each}.",
    "marginal_estimand": "The estimand is marginal, over all subjects: {name} = {value:.4g}.",
    "primary_contrast": """The primary contrast (analysis.contrasts) is {name} =
        {value:.4g}{where}{factorial:?, averaged over the levels of the other factors}.""",
    "signed_coding": """Under signed coding a coefficient is half the difference between two arms,
        as are its bias{precision:?, RMSE and stopping.precision}{precision:! and RMSE};
        coding = "indicator" makes it the whole.""",
    "numeric_arms": """The arms {levels} are taken as labels, each with its own indicator, so the
        model does not use their values or their order. If they are doses, write doses = [...] in
        place of arms. That makes a numeric column, dose, for the model's terms.""",
    "contrast_at_zero": "{warning}.",
    "other_effects": """The design and the test are for different effects: Ψ is for {designed}
        (criterion.contrasts), and the analysis tests {tested} (analysis.contrasts). So a rule with
        a smaller loss need not have more power.""",
    # The planned analysis
    "margin": """The test is of non-inferiority, against {against}, at a one-sided level of
        {level:g}.{exempt:? The margin does not apply to {exempt}.}""",
    "holm": """The {contrasts} contrasts are tested together by Holm's method, and power is for
        that test. The intervals are not adjusted.""",
    "strata": "Cox's analysis is stratified by {strata}.",
    "estimated_variance": """Terms that the analysis leaves out can add to the variance, so it
        {sigma:?estimates σ}{sigma:!uses robust (sandwich) standard errors}.""",
    "few_counts": """From {counts:.0f} counts and {terms} terms, the dispersion is estimated too low
        on average, as it is by R's glm.nb. Under any rule the test can then exceed its level, which
        also raises the power. Measure that with --null (null=True). Fewer terms help{margin:!, and
        a re-randomisation test keeps its level}.""",
    "small_arm_at_a_look": """At the first look, the smallest arm has about {subjects:.0f} subjects.
        A variance that is estimated from so few is often far too low, so the test can exceed its
        level. Measure that with --null (null=True); a later first look helps.""",
    "unadjusted": """The analysis does not adjust for {lacking}. The true effect here is what it
        estimates all the same, which need not be the effect in truth.coefficients.""",
    "dispersion_stands_in": """The estimated dispersion has to stand in for {lacking}. If the counts
        then have a longer tail than a negative binomial's, the test exceeds its level and the
        interval covers too seldom, however large the trial is. Measure that with --null
        (null=True), or adjust for more terms.""",
    "added_variance": """The responses can vary more than the analysis assumes, since it lacks
        {lacking}. That can raise the type I error and lower the coverage;
        {setting:?analysis.{setting} = true}{setting:!a marginal analysis.estimand} does not assume
        the variance.""",
    "unequal_variances": """The analysis lacks {lacking}, so the arms' variances can differ, while
        it estimates one σ for all. Unless there are two arms of equal size, the type I error and
        the coverage can then be off{remedy:?; analysis.estimand = "difference" gives each arm its
        own variance}.""",
    "true_sigma": """The arms' true σ are {real}, but the design takes {assumed}. Ψ, the efficiency
        and the loss are for the assumed values, and the extra subjects for the true ones.{known:?
        The analysis also takes the assumed values as known, so its type I error and coverage are
        off; set analysis.estimate_sigma = true.}{pooled:? The analysis estimates one σ for all the
        arms, so its type I error and coverage can be off; give response.sigma as a list, and it
        estimates each arm's.}""",
    # How the trial runs
    "foresight": "{warning}",
    "early_close": """The trial closes at {closes:g}, before its accrual ends, so at most
        {entering:,} of its subjects enter.""",
    "same_exposure": """There is no cohort to take exposures from, so every subject's is
        {exposure:g} (response.mean_exposure).""",
    "initial_design": """Every rule, baselines such as random too, starts from an optimised initial
        design of {subjects} subjects. Set initial = 0 to leave them all to the rule.""",
    "supply": """The supply is {supply:d for}. A trend in time would bias the effect under any rule
        that uses a scarce arm unevenly in time, whether it gives that arm until it runs out or
        saves it for chosen subjects.""",
    "screening": """Up to {people:,} people are screened for the {places:,} places. The true effect
        is that of all the people who may come, and extra subjects are counted against enrolling
        the first of them. A rule that declines some enrols another population, so its estimate can
        be biased unless the model is right and the estimand is conditional.{changing:? The same
        holds for a rule that declines nobody, since the people change as the trial goes on and it
        enrols only the first of them.}""",
    "unreachable_bound": """Efficiency and loss are against someone who spends the limits knowing
        who will drop out, and each count's exposure. No rule knows those, so compare the rules
        with one another, and not with an efficiency of 1.""",
    "g_candidates": """G is taken over a cohort's rows, or the corners of the law and typical values
        of any unbounded covariate. Choose other points with criterion.candidates.""",
    # The rules
    "omitted_covariates": """{planners}: with a {family} response such a rule allocates by the
        covariates on purpose, and the analysis omits {omitted}, so its estimate is biased if they
        affect the response. Add them to analysis.terms, or use a rule that goes by counts.""",
    "stress": """The stress adds to the truth the squares and products of covariates that the
        analysis lacks ({terms} in all). Their coefficients are drawn for each trial, and give the
        linear predictor a further standard deviation of {size:g}{sigma:?σ}.{assumed:? The analysis
        does not estimate the added variance, so coverage can fall.}""",
    "idle_stress": """The stress changed nothing, since the analysis lacks no square of a continuous
        covariate and no product of two covariates.""",
    "trusts_model": """{planners}: such a rule sends each kind of subject to the arm where the model
        says that its response tells most. If the model lacks a term, that can bias the estimate and
        cost many extra subjects. {terms:?Add --stress (stress=True)}{terms:!Give the truth such a
        term} to see the risk.{marginal:? Even if the model is right, those shares suit its
        coefficients, and not the marginal estimand.}""",
    "caveat": "{planner} {caveat}.",
    # The results
    "few_events": """Up to {share:.0%} of the {null:?null }trials have few events: an arm has under
        {few} (or, for a yes/no response, under {few} subjects without one). No test then keeps its
        level exactly, so the type I error and the coverage can be off under any rule. They are
        mostly on the safe side, but with unequal arms a one-sided test can reject too often. If the
        estimand is a difference or a ratio, those trials get a score test and its interval.""",
    "separation": """Trials separated ({many:!{shares:.0% under}}{many:?{least:.0%} to {most:.0%}}):
        their effect has no finite maximum likelihood estimate, as when an arm has no event. They
        get a score test, and the Cauchy prior's estimate; or, for a marginal ratio, half an event
        on the arm that has none.""",
    "unreached_events": """{percent:.3g}% of the trials never reach calendar.events: each ended when
        nobody was left to follow, and was analysed with the events that it had. Plan for more
        subjects or fewer events, or set calendar.closes.""",
    "no_standard_error": """Under {planners}, some trials have no standard error, as when an arm has
        too few responses. They count as covering the truth and as not rejecting.""",
    "missed_ratio": """{planner} misses its ratio: the arms get {got} subjects on average, not
        {wanted}.""",
    "inestimable": """Some designs can hardly estimate the effect at all, as when an arm is empty
        ({counts:, under}). Their extra subjects count as {most} times the trial's size, which
        weighs heavily in the mean.""",
    "disagreement": """The simulated squared errors{stressed:? under the stress} disagree with the
        formula for extra subjects{cox:?, if it is right for {best}}. They imply {implied}. The
        formula {cox:?only approximates Cox's analysis}{cox:!leaves out what small trials add under
        any rule}, and takes the design as fixed, which it is not if the rule reads the responses or
        the trial can stop early.""",
    "long_tail": """Under {planners}, the estimates have a long tail, and the intervals cover the
        truth too seldom.{remedy:? Another scale for comparing the arms may help
        (analysis.estimand).}""",
    "wide_intervals": """The intervals of {planners} cover the truth more often than the {level:g}
        that they promise.{few_events:? Few events can make the tests conservative.}{lacking:? The
        analysis lacks {lacking}, and the usual standard error takes no credit for any balance on
        that{margin:!; a re-randomisation test does}.}""",
    "false_hypothesis": """No type I error is given for {contrasts}: with the other contrasts at
        their margins, the hypothesis that it tests is false.""",
    "familywise_error": """With no effect, the chance of a false claim about some contrast (the
        familywise error) is up to {rate:.2g}. analysis.multiplicity = "holm" holds it to
        {alpha:g}.""",
    "changing_effect": """The subjects change as the trial goes on, so {name} is {early:.3g} among
        the first {short:,} and {late:.3g} among the first {long:,}. {lacking:!Trials end at both of
        those sizes, so each has an effect of its own. The true effect is their average, and the
        coverage of that one figure can be low even if each interval is right for its own
        trial.}{lacking:?In the planned ratio the supply lasts for only {short:,} subjects, and the
        analysis lacks {lacking}. So the estimate can be biased, and the coverage low, under a rule
        that does not spread a scarce arm evenly over the trial.}""",
    "private_draws": """The guess rate of {planners} is averaged over private draws: a rule's own
        random numbers, which a recruiter cannot see. That is done at a sample of the decisions, so
        the rate may be off by up to 0.03 more than its ± shows.""",
    "unknown_measure": """The measure {name} is NaN in some trials ({counts:, under}). Such a rule
        gets no mean for it, since leaving those trials out could bias the mean. The study's trials
        have each value.""",
    "close_sizes": """The sizes of {pairs} cannot be told apart: they differ by no more than Monte
        Carlo error, so do not rank the rules by them. Their standard errors suggest a real gap of
        at most about {gap:.0%}, and it would take about {replicates:,.0f} replicates to show
        that.""",
    # A benchmark
    "score": """A score is the mean cost of the baseline, {baseline}, over the planner's. Above 1 is
        better than the baseline.""",
    "time": """A time is the planner's CPU time for a batch of {batches} trials, over their number
        of decisions. In a smaller batch a decision takes longer.""",
    "seeds": "{planner} has {seeds} training seeds.",
    "uneven_trials": "The summary's rows cover different trials, so take care in comparing them.",
    "gap": "{planner} has no score on {trial}: {why}",
    # A finished trial
    "adjusted": """The effects are adjusted for {covariates}{covariates:!no covariate}{strata:?,
        within the strata of {strata}}{averaged:?, and averaged over the subjects}.""",
    "at_the_means": "An arm's own effect is taken at the covariates' means under the assumed law.",
    "main_effects": "A factor's effect is averaged over the levels of the other factors.",
    "score_test": "For {comparisons}, events are few, so the interval and p are the score test's.",
    "small_sample": """For {comparisons}, subjects are few, so the interval and p are from a
        small-sample t test.""",
    "known_variance": """The analysis takes {sigmas:?σ = {sigmas}}{sigmas:!the scenario's
        dispersion} as known.""",
    "one_sided": """For {comparisons}, p is one-sided, towards the good outcome, at the level
        {level:g}. It tests that {null}.""",
    "holms_p": "Holm's p allows for testing all the contrasts. The intervals do not.",
    "tested_alone": "Each contrast is tested alone, with no allowance for the others.",
    "left_out": "Left out, {reason}: {count} (row{many:?s} {rows}).",
    "nobody_left_out": "Nobody was left out.",
    "replay": "{finding}",
    "no_interval": "Re-randomisation gives no interval here. For that it needs {lacking}.",
    "same_effect": "The re-randomisation takes the effect to be the same for every subject.",
    "effects_held": """Its p-value and any interval hold the other arms' effects at their estimates,
        and so are approximate.""",
    "endless_interval": "Its interval has no end, as there are too few distinct allocations.",
    "no_arm_differs": "The re-randomisation's p-value tests that no arm has any effect.",
    # Studies of earlier releases
    "earlier_release": """This study was run by seqdesign {release}. The upgrade notes say which
        results have been corrected since.""",
    "earlier_margin": """These stored numbers are for a test of non-inferiority of {tests}, at a
        one-sided level of {level:g}.{exempt:? No margin was applied to {exempt}.}{listed:? If such
        a contrast involves an arm that the null trials put at the margin, its hypothesis was false
        there, so disregard its stored type I error.}{changed:? seqdesign 0.2 applied the margin of
        {margin:g} to the coefficient. It is now the whole difference between arms, for each
        comparison with the control, so this scenario would give other numbers today.}""",
}
