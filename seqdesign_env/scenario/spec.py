"""The scenario format: which keys exist, their types and their limits."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import Field

from seqdesign_env.common.fields import MAX_SUBJECTS, Label, Number, Positive, Share, Whole
from seqdesign_env.model.families import families
from seqdesign_env.scenario.scipy_laws import name_and_parameters
from seqdesign_env.scenario.section import Section
from seqdesign_env.scenario.table_spec import TableSpec

FORMAT = 1
MAX_COVARIATES = 200
MAX_LOOKS = 20
THINNING = 1000, 0.01
"""With no schedule given: past so many responses, refit once they have grown by this fraction."""

Spending = Literal["obrien-fleming", "pocock"]


class MarginalSpec(Section):
    """The law of one covariate. Any number in it may vary with the subject's index."""

    probability: Any = None
    probabilities: list[Any] | None = None
    distribution: str | None = None
    parameters: dict[str, Any] | None = None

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
        return any(getattr(self, key) is not None for key in MarginalSpec.model_fields)


class CovariateSpec(MarginalSpec):
    type: Literal["binary", "categorical", "continuous"]
    levels: list[Label] | None = None


class CorrelationSpec(Section):
    covariates: list[str]
    matrix: list[list[Number]]


def _response_fields() -> dict[str, Any]:
    """The family, the good outcome, and every family's own keys."""
    fields: dict[str, Any] = {"family": (Literal[tuple(families())], "logistic")}
    for family in families().values():
        fields |= {key: (kind | None, None) for key, kind in family.keys.items()}
    return fields | {"good": (Literal[0, 1, "low", "high"], 0)}


ResponseSpec: Any = pydantic.create_model("ResponseSpec", __base__=Section, **_response_fields())


class CriterionSpec(Section):
    type: Literal["D", "DA", "A", "L", "G"] = "DA"
    contrasts: list[dict[str, Number]] | None = Field(default=None, min_length=1, max_length=1000)
    weights: list[Positive] | None = None
    candidates: dict[str, list[Label]] | None = None
    function: Any = None


class PriorSpec(Section):
    slope_scale: Positive = 2.5
    intercept_scale: Positive = 10.0
    scaled: bool = True


class RefitSpec(Section):
    every: Whole = Field(default=1, ge=1, le=MAX_SUBJECTS)
    growth: Number = Field(default=0.0, ge=0)

    @property
    def given(self) -> bool:
        """Whether the scenario states a schedule, be it the default's numbers."""
        return bool(self.model_fields_set)


class DelaySpec(Section):
    lag: Whole = Field(default=0, ge=0, le=MAX_SUBJECTS)
    arrival_rate: Positive | None = None
    follow_up: Positive | None = None


class AnalysisSpec(Section):
    alpha: Share = Field(default=0.05, le=0.5)
    sides: Literal[1, 2] = 2
    contrasts: list[dict[str, Number]] | None = Field(default=None, min_length=1, max_length=200)
    estimate_sigma: bool = False
    terms: list[str] | None = None
    estimand: Literal["conditional", "difference", "ratio"] = "conditional"
    margin: Positive | None = None


class StoppingSpec(Section):
    looks: list[Share] = Field(default=[], max_length=MAX_LOOKS)
    efficacy: Spending | None = None
    futility: Spending | None = None
    futility_looks: list[Share] | None = Field(default=None, min_length=1, max_length=MAX_LOOKS)
    power: Share = Field(default=0.8, gt=0.5, le=0.999)
    precision: Positive | None = None


class CohortSpec(Section):
    file: str | None = None
    hint: str | None = None
    data: Any = None
    order: Literal["resample", "shuffle", "replay"] = "resample"


class TruthSpec(Section):
    coefficients: dict[str, Number] = {}
    spread: dict[str, Annotated[Number, Field(ge=0)]] = {}
    fit: bool = False
    placeholder: dict[str, Number] = {}
    trend: Number = 0.0
    selection_bias: Number = 0.0
    covariates: dict[str, MarginalSpec] = {}
    correlation: CorrelationSpec | None = None


class ScenarioSpec(Section):
    format: Whole = Field(default=FORMAT, ge=FORMAT, le=FORMAT)
    name: str = "scenario"
    subjects: Whole | None = Field(default=None, ge=1, le=MAX_SUBJECTS)
    initial: Whole = Field(default=0, ge=0)
    arms: dict[str, list[Label]] = {"treatment": ["control", "treated"]}
    ratio: list[Positive] | None = None
    coding: Literal["signed", "indicator"] = "signed"
    terms: list[str] | None = None
    batch: Whole = Field(default=1, ge=1, le=MAX_SUBJECTS)
    dropout: Number = Field(default=0.0, ge=0, lt=1)
    shortfall: Number = Field(default=0.0, ge=0, lt=1)
    covariates: dict[str, CovariateSpec] = Field(default={}, max_length=MAX_COVARIATES)
    correlation: CorrelationSpec | None = None
    response: ResponseSpec = ResponseSpec()
    criterion: CriterionSpec = CriterionSpec()
    prior: PriorSpec = PriorSpec()
    refit: RefitSpec = RefitSpec()
    delay: DelaySpec = DelaySpec()
    analysis: AnalysisSpec = AnalysisSpec()
    stopping: StoppingSpec = StoppingSpec()
    table: TableSpec = TableSpec()
    cohort: CohortSpec | None = None
    truth: TruthSpec = TruthSpec()

    @pydantic.field_validator("arms", mode="before")
    @classmethod
    def _one_factor(cls, arms: Any) -> Any:
        return arms if isinstance(arms, Mapping) else {"treatment": arms}

    @pydantic.field_validator("criterion", mode="before")
    @classmethod
    def _short_criterion(cls, criterion: Any) -> Any:
        if callable(criterion):
            return {"function": criterion}
        return {"type": criterion} if isinstance(criterion, str) else criterion


def plain(value: Any) -> Any:
    """A copy with dicts, lists and Python numbers in place of their NumPy and other cousins."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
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
