"""The scenario format: which keys exist, their types and their limits."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import Field
from pydantic.fields import FieldInfo

from seqdesign_env.common.checks import in_order, number, one_of
from seqdesign_env.common.fields import MAX_SUBJECTS, Label, Number, Positive, Share, Sigma, Whole
from seqdesign_env.model.families import families
from seqdesign_env.model.families.custom import CustomFamily
from seqdesign_env.scenario.scipy_laws import name_and_parameters
from seqdesign_env.scenario.section import Section
from seqdesign_env.scenario.table_spec import TableSpec
from seqdesign_env.tables.cells import readings

FORMAT = 1
MAX_COVARIATES = 200
MAX_LOOKS = 20
DOSE = "dose"
THINNING = 1000, 0.01
"""The default refit schedule of a large trial: after 1,000 responses, refit at each 1% more."""

Spending = Literal["obrien-fleming", "pocock"]
CriterionType = Literal["D", "DA", "A", "L", "G"]
_FAMILY_NAME: Any = Literal[tuple(families())]


def _family(family: Any) -> Any:
    if not isinstance(family, CustomFamily):
        one_of("family", family, families())
    return family


_FAMILY: Any = Annotated[Any, pydantic.BeforeValidator(_family, _FAMILY_NAME)]


class MarginalSpec(Section):
    """The law of one covariate: the distribution from which subjects draw it.

    Any number here may change along the trial. Give `{ first = …, last = … }` for a straight line
    from the first subject to the last, or a list with one value for each subject.
    """

    probability: Any = None
    """For a binary covariate, the chance of its second level. It is 0.5 if left out."""
    probabilities: list[Any] | None = None
    """For a categorical covariate, the chance of each level. They are equal if left out."""
    distribution: str | None = None
    """For a continuous covariate, a distribution's name in `scipy.stats`; "norm" if left out."""
    parameters: dict[str, Any] | None = None
    """The distribution's `loc`, `scale` and shape parameters, by their names in `scipy.stats`."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_scipy_object(cls, data: Any) -> Any:
        law = data.get("distribution") if isinstance(data, Mapping) else None
        if law is None or isinstance(law, str | int | float | list | dict):
            return data
        name, parameters = name_and_parameters(law)
        given = data.get("parameters") or {}
        return {**data, "distribution": name, "parameters": plain(parameters) or given}

    @pydantic.field_validator("parameters")
    @classmethod
    def _spell_infinity(cls, parameters: dict[str, Any] | None) -> dict[str, Any] | None:
        """JSON has no infinite number, so an open end is kept as the text "inf" or "-inf"."""
        return parameters and {
            key: str(x) if isinstance(x, float) and math.isinf(x) else x
            for key, x in parameters.items()
        }

    @property
    def has_law(self) -> bool:
        """Whether the scenario states anything of this covariate's law."""
        return any(getattr(self, key) is not None for key in MarginalSpec.model_fields)


class CovariateSpec(MarginalSpec):
    """One covariate: something known of each subject before the arm is chosen."""

    type: Literal["binary", "categorical", "continuous"]
    """Whether it has two levels, several levels, or any number as its value."""
    levels: list[Label] | None = None
    """The values of a binary or categorical covariate. A binary one has 0 and 1 if left out."""


class CorrelationSpec(Section):
    """Joins continuous covariates by a Gaussian copula. For normal ones it is their correlation."""

    covariates: list[str]
    """The names of the covariates that are correlated."""
    matrix: list[list[Number]]
    """Their correlation matrix, as a list of rows."""


def _response_fields() -> dict[str, Any]:
    """The keys of `[response]`: the family, each family's own keys, and the good outcome."""
    family = Field(
        "logistic",
        description='The kind of response. "logistic" and "probit" are binary ones. In Python, it '
        "may also be a `CustomFamily`.",
    )
    fields: dict[str, Any] = {"family": (_FAMILY, family)}
    for kind in families().values():
        for key, value in kind.keys.items():
            described = FieldInfo.from_annotation(value).description
            fields[key] = value | None, Field(None, description=described)
    good = Field(
        0,
        description='The good outcome: 0 or 1 for a binary response, "low" or "high" for a number. '
        "For a survival time, 0 if it is good to have no event and 1 if the event is good.",
    )
    return fields | {"good": (Literal[0, 1, "low", "high"], good)}


ResponseSpec: Any = pydantic.create_model(
    "ResponseSpec",
    __base__=Section,
    __doc__="What is measured on each subject after treatment, and how it depends on the model.",
    **_response_fields(),
)


class CriterionSpec(Section):
    """How a design is scored. The score Ψ is a summary of variances, so smaller is better."""

    type: CriterionType = "DA"
    """The determinant of the covariance of the contrasts ("DA") or of all coefficients ("D"); the
    sum of variances, plain ("A") or weighted ("L"); or the largest variance of a prediction
    ("G")."""
    contrasts: list[dict[str, Number]] | None = Field(default=None, min_length=1, max_length=1000)
    """The effects to estimate well, each as weights by term. By default, each treatment term."""
    weights: list[Positive] | None = None
    """For type "L", the weight of each contrast."""
    candidates: dict[str, list[Label]] | None = None
    """For type "G", the subjects to predict for: a list of values for each covariate."""
    function: Any = None
    """In Python only: a function from the coefficients' covariance matrix to Ψ."""
    stacked: bool = False
    """Whether that function takes a stack of matrices [N, q, q] and returns N values, which is far
    faster."""


class PriorSpec(Section):
    """The Cauchy priors that keep the estimate finite while a trial is small."""

    slope_scale: Positive = 2.5
    """The scale of the prior of every coefficient but the intercept."""
    intercept_scale: Positive = 10.0
    """The scale of the intercept's prior."""
    scaled: bool = True
    """Whether each slope's scale is divided by the spread of its column, as `bayesglm` does."""


class RefitSpec(Section):
    """How often the model is fitted again as responses come in. Both conditions must be met."""

    every: Whole = Field(default=1, ge=1, le=MAX_SUBJECTS)
    """Refit once there are this many new responses."""
    growth: Number = Field(default=0.0, ge=0)
    """Refit once the number of responses has grown by this fraction."""

    @property
    def given(self) -> bool:
        """Whether the scenario states a schedule, even one that repeats the default's numbers."""
        return bool(self.model_fields_set)


class DelaySpec(Section):
    """When a response becomes known. With no delay, that is before the next subject arrives."""

    lag: Whole = Field(default=0, ge=0, le=MAX_SUBJECTS)
    """A response comes in after this many more subjects have an arm."""
    arrival_rate: Positive | None = None
    """In place of a lag: subjects arrive at random, this many per unit of time on average."""
    follow_up: Positive | None = None
    """With `arrival_rate`: a response comes in this long after its subject arrived."""


class LossSpec(Section):
    """Loss to follow-up at a constant rate. It censors a subject's time, and keeps the subject."""

    share: Number = Field(ge=0, lt=1)
    """The share of subjects who would be lost by the time `by`, if they had no event."""
    by: Positive
    """The time since a subject's entry by which that share is lost."""


class CalendarSpec(Section):
    """Runs a survival trial in calendar time, in the unit of its survival times."""

    accrual: Positive
    """The subjects enter evenly over this time."""
    events: Whole | None = Field(default=None, ge=1, le=MAX_SUBJECTS)
    """The trial closes when it has this many events. Interim looks are fractions of them."""
    closes: Positive | None = None
    """The trial closes at this time from the start of accrual, if the events have not closed it."""
    dropout: LossSpec | None = None
    """How fast subjects are lost to follow-up, as `{ share = 0.1, by = 12 }`."""


class AnalysisSpec(Section):
    """What the trial estimates and tests when it ends."""

    alpha: Share = Field(default=0.05, le=0.5)
    """The significance level. Intervals are two-sided, with confidence 1 − alpha."""
    sides: Literal[1, 2] = 2
    """With 1, only an effect towards the good outcome is significant."""
    contrasts: list[dict[str, Number]] | None = Field(default=None, min_length=1, max_length=200)
    """The effects to test, each as weights by term. The first is the primary one. By default there
    is one for each treatment term."""
    estimate_sigma: bool = False
    """For a normal response: estimate σ from the residuals, and use a t test."""
    estimate_dispersion: bool = False
    """For a count: estimate the negative binomial's dispersion, as R's `MASS::glm.nb` does."""
    strata: list[str] = []
    """For a survival time: the discrete covariates within whose strata Cox's model compares."""
    terms: list[str] | None = None
    """The covariates' terms to adjust for. By default, the model's; `[]` is unadjusted."""
    estimand: Literal["conditional", "difference", "ratio"] = "conditional"
    """A contrast of the regression's coefficients ("conditional"); or the difference or the ratio
    of each arm's mean response and the control's, over all subjects."""
    margin: Positive | None = None
    """For a non-inferiority test: how much worse than the control an arm may be. It is the whole
    difference between the arms under either coding, and a logarithm for any ratio."""
    multiplicity: Literal["none", "holm"] = "none"
    """With "holm", the chance of any false claim among the contrasts is at most alpha."""


class StoppingSpec(Section):
    """When the trial may end before its planned size."""

    looks: list[Share] = Field(default=[], max_length=MAX_LOOKS)
    """The interim analyses, as increasing fractions of the subjects or of a calendar's events."""
    efficacy: Spending | None = None
    """Stop at a look that shows an effect. This names how alpha is shared among the looks."""
    futility: Spending | None = None
    """Stop at a look that leaves little hope. This names the function that spends 1 − power."""
    futility_looks: list[Share] | None = Field(default=None, min_length=1, max_length=MAX_LOOKS)
    """The looks at which the trial may stop for futility. By default, all of them."""
    power: Share = Field(default=0.8, gt=0.5, le=0.999)
    """The power that the futility boundaries are designed to keep."""
    precision: Positive | None = None
    """In place of looks: stop once the primary contrast's standard error is this small."""


class CohortSpec(Section):
    """A table of real subjects, from which the simulated trials take their covariates."""

    file: str | None = None
    """The table's path, relative to the scenario file."""
    hint: str | None = None
    """A message to show if that file is not there, such as where to get it."""
    data: Any = None
    """In place of a file: the table itself, as a list of values for each column."""
    order: Literal["resample", "shuffle", "replay"] = "resample"
    """Draw rows with replacement, take them in a random order, or take them as they stand."""


class TruthSpec(Section):
    """What really generates the responses. Only the simulator knows it, and no planner does."""

    coefficients: dict[str, Number] = {}
    """The true coefficient of each term; 0 if left out. It may name terms that the model lacks."""
    spread: dict[str, Annotated[Number, Field(ge=0)]] = {}
    """Standard deviations by term, with which each trial draws its coefficients afresh."""
    means: list[Number] | None = None
    """Each arm's mean response in the population, the control first: a risk, a mean or a rate. The
    intercept and the arms' coefficients are solved from these."""
    fit: bool = False
    """Fit the coefficients to the cohort's own outcomes. `coefficients` overrides single terms."""
    placeholder: dict[str, Number] = {}
    """Coefficients that `init` made up. Outputs say so while `coefficients` still has them."""
    dispersion: Number | None = Field(default=None, ge=0, le=1e3)
    """For a count: its real dispersion, where that differs from `response.dispersion`."""
    sigma: Sigma | None = None
    """For a normal response: its real standard deviation, or a list with each arm's, where that
    differs from `response.sigma`."""
    trend: Number = 0.0
    """A drift in the linear predictor, from 0 at the first subject to this at the last."""
    selection_bias: Number = 0.0
    """How far a recruiter who can guess the next arm shifts that subject's linear predictor."""
    covariates: dict[str, MarginalSpec] = {}
    """The real law of any covariate, by name, where it differs from the assumed one."""
    correlation: CorrelationSpec | None = None
    """The real correlation of the covariates, where it differs from the assumed one."""


class BeliefSpec(Section):
    """What is believed of the true coefficients before the trial: a normal prior for each."""

    coefficients: dict[str, Number] = {}
    """The prior mean of each term; 0 if left out. It may name terms that the model lacks."""
    spread: dict[str, Annotated[Number, Field(ge=0)]] = {}
    """The prior standard deviation of each term. One that is left out is taken as known."""


class RecruiterSpec(Section):
    """What a recruiter who tries to guess the next arm knows of the earlier subjects."""

    sees: str
    """A binary or categorical covariate, such as the site. The recruiter sees only the arms of
    those who share the arriving subject's level. Studies then measure `site_guess_rate`."""


class ScenarioSpec(Section):
    """A seqdesign scenario: the protocol of a trial, and the truth under which it is simulated."""

    format: Whole = Field(default=FORMAT, ge=FORMAT, le=FORMAT)
    """The version of this format."""
    name: str = "scenario"
    """The title in reports. A file's own name is used if it is left out."""
    subjects: Whole | None = Field(default=None, ge=1, le=MAX_SUBJECTS)
    """The planned number of subjects, n. With a cohort it defaults to the number of rows."""
    initial: Whole = Field(default=0, ge=0)
    """The number of subjects, n0, who are allocated together before the rule starts."""
    arms: dict[str, list[Label]] = {"treatment": ["control", "treated"]}
    """The arms' names, the control first. For a factorial, a table of each factor's levels."""
    doses: list[Label] | None = None
    """In place of `arms`: each arm's dose, in increasing order. The model then has a numeric column
    `dose`, for terms such as "dose", "dose:dose" and "age:dose"."""
    ratio: list[Positive] | None = None
    """The planned ratio of the arms' sizes, such as `[1, 2]`. They are equal if it is left out."""
    supply: dict[str, Whole] = {}
    """The most subjects that each named arm may get, as in `{ treated = 20 }`."""
    screened: Whole | None = Field(default=None, ge=1, le=MAX_SUBJECTS)
    """How many people arrive for the `subjects` places. Each may be declined, until everybody who
    is left is needed. A covariate's law that changes, and a trend, then run over these people."""
    planner: str | None = None
    """The rule that allocates the real trial, written as after `--planner`, such as "balanced".
    The commands `allocate`, `rerandomise` and `analyse` use it. Studies ignore it."""
    recruiter: RecruiterSpec | None = None
    """What a recruiter can see of past allocations, as in `{ sees = "site" }`."""
    coding: Literal["signed", "indicator"] = "signed"
    """Whether two arms enter the model as −1 and +1 ("signed"), or as 0 and 1 ("indicator")."""
    terms: list[str] | None = None
    """The model's terms, with ":" for a product. By default, each covariate and the arms."""
    batch: Whole = Field(default=1, ge=1, le=MAX_SUBJECTS)
    """How many subjects arrive together. Their responses come after the whole group has arms."""
    dropout: Number = Field(default=0.0, ge=0, lt=1)
    """The chance that a subject's response never comes."""
    shortfall: Number = Field(default=0.0, ge=0, lt=1)
    """The largest share of n by which enrolment may fall short. The share is drawn uniformly."""
    covariates: dict[str, CovariateSpec] = Field(default={}, max_length=MAX_COVARIATES)
    """What is known of each subject before treatment, by name, with the law that is assumed."""
    correlation: CorrelationSpec | None = None
    """The assumed correlation of continuous covariates."""
    response: ResponseSpec = ResponseSpec()
    """What is measured on each subject. A family's name alone will do, such as "normal"."""
    criterion: CriterionSpec = CriterionSpec()
    """How a design is scored. A type alone will do, such as "D"."""
    prior: PriorSpec = PriorSpec()
    """The priors of the estimate that is kept up to date during the trial."""
    refit: RefitSpec = RefitSpec()
    """How often the running estimate of the coefficients is fitted again during the trial."""
    delay: DelaySpec = DelaySpec()
    """How long responses take to come in."""
    calendar: CalendarSpec | None = None
    """For a survival time: when subjects enter, and when the trial closes."""
    analysis: AnalysisSpec = AnalysisSpec()
    """The final analysis: its effects, its tests and their level."""
    stopping: StoppingSpec = StoppingSpec()
    """When the trial may end early."""
    belief: BeliefSpec | None = None
    """The prior from which planners imagine the truth. The estimate and the analysis ignore it."""
    table: TableSpec = TableSpec()
    """How the cohort, and any table of enrolled subjects, is laid out."""
    cohort: CohortSpec | None = None
    """A table of real subjects to simulate trials from."""
    truth: TruthSpec = TruthSpec()
    """What really generates the responses. No planner sees it."""

    @property
    def is_data(self) -> bool:
        """Whether a file could hold it, since it has no function of the user's."""
        return self.criterion.function is None and isinstance(self.response.family, str)

    @pydantic.field_validator(
        "arms", mode="before", json_schema_input_type=list[Label] | dict[str, list[Label]]
    )
    @classmethod
    def _one_factor(cls, arms: Any) -> Any:
        if isinstance(arms, int | float | str):
            raise ValueError(f'list their names, as in ["control", "low", "high"] (got {arms!r})')
        return arms if isinstance(arms, Mapping) else {"treatment": arms}

    @pydantic.model_validator(mode="before")
    @classmethod
    def _doses_are_the_arms(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or (doses := data.get("doses")) is None:
            return data
        if "arms" in data:
            raise ValueError("doses makes the arms; give either doses or arms, and not both")
        if not isinstance(doses := in_order("doses", doses), list) or len(doses) < 2:
            raise ValueError(
                f"doses must list two or more numbers, as in [0, 1, 2] (got {doses!r:.60})"
            )
        amounts = [number(f"doses[{k}]", x, -1e12, 1e12) for k, x in enumerate(doses)]
        if np.diff(amounts).min() <= 0:
            raise ValueError(f"doses must increase, the control's first; reorder {doses!r:.60}")
        return {**data, "doses": doses, "arms": {DOSE: doses}}

    @pydantic.field_validator("supply", mode="before")
    @classmethod
    def _named_arms(cls, supply: Any) -> Any:
        if not isinstance(supply, Mapping):
            raise ValueError(f"name each limited arm, as in {{ treated = 20 }} (got {supply!r})")
        return {str(arm): most for arm, most in supply.items()}

    @pydantic.field_validator(
        "response", mode="before", json_schema_input_type=ResponseSpec | _FAMILY_NAME
    )
    @classmethod
    def _short_response(cls, response: Any) -> Any:
        return {"family": response} if isinstance(response, str | CustomFamily) else response

    @pydantic.field_validator(
        "criterion", mode="before", json_schema_input_type=CriterionSpec | CriterionType
    )
    @classmethod
    def _short_criterion(cls, criterion: Any) -> Any:
        if callable(criterion):
            return {"function": criterion}
        return {"type": criterion} if isinstance(criterion, str) else criterion

    @pydantic.model_validator(mode="after")
    def _recruiter_sees_a_group(self) -> "ScenarioSpec":
        if self.recruiter:
            name = self.recruiter.sees
            one_of("covariate in recruiter.sees:", name, self.covariates)
            if self.covariates[name].type == "continuous":
                raise ValueError(
                    f"recruiter.sees is {name!r}, which is continuous; name a binary or "
                    "categorical covariate, such as the site"
                )
        return self


def json_schema() -> dict[str, Any]:
    """The scenario format as a JSON Schema, with a description of every key."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return draft | ScenarioSpec.model_json_schema() | {"title": "seqdesign scenario"}


def plain(value: Any) -> Any:
    """A copy with dicts, lists and Python numbers in place of their NumPy and other cousins."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.timedelta64):
        return readings(value).get(".")  # In days
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":  # `tolist` drops the unit.
        return plain(list(value) if value.ndim else value[()])
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, np.datetime64):
        return value.tolist()
    return str(value) if hasattr(value, "__fspath__") else value


def parse(settings: Mapping[str, Any]) -> ScenarioSpec:
    """Check a mapping against the format. Every fault is named in one ValueError."""
    version = settings.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"format is {version!r}, but this release reads {FORMAT}; upgrade seqdesign"
        )
    try:
        return ScenarioSpec.model_validate(plain(settings))
    except RecursionError:
        raise ValueError("the scenario's keys are nested far too deeply; flatten them") from None
    except pydantic.ValidationError as error:
        raise ValueError("; ".join(_explain(fault) for fault in error.errors()[:5])) from None


def _explain(fault: Mapping[str, Any]) -> str:
    field = ".".join(map(str, fault["loc"]))
    if fault["type"] == "value_error":
        return f"{field}: {fault['ctx']['error']}".removeprefix(": ")
    if fault["type"] == "missing":
        return f"{field} is missing; add it"
    expected = "should be a table" if fault["type"] == "model_type" else fault["msg"]
    expected = expected.removeprefix("Input ")
    return f"{field}: {expected[0].lower()}{expected[1:]} (got {fault['input']!r:.60})"
