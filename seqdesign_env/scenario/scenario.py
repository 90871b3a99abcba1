"""A protocol together with the truth, and the ways to load one.

What a truth implies is found with the simulator, which itself takes a scenario. So that code lies
in `trial/`, and is imported here only when it is called.
"""

import copy
import dataclasses
import os
import shlex
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from gymnasium import Env
from gymnasium.vector import VectorEnv

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.checks import one_of, unknown
from seqdesign_env.common.warn import warn
from seqdesign_env.model.terms import Terms
from seqdesign_env.scenario.build_calendar import foresight
from seqdesign_env.scenario.build_laws import build_marginals
from seqdesign_env.scenario.build_model import build_family, build_terms
from seqdesign_env.scenario.comparisons import contrasts_at_zero
from seqdesign_env.scenario.laws import Cohort, Law
from seqdesign_env.scenario.moments import Moments
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.records import Records, as_columns, read_records
from seqdesign_env.scenario.sources import environment_settings, registered
from seqdesign_env.scenario.spec import ScenarioSpec, TruthSpec, parse
from seqdesign_env.scenario.truth import Truth, check_means, fit_cohort, on_the_control, true_terms
from seqdesign_env.tables import decoding
from seqdesign_env.tables.decoding import TableWarning
from seqdesign_env.tables.toml import parse_toml

_NAMED = Path(__file__).with_name("named")
_MAX_FILE_BYTES = 20_000_000
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".parquet", ".dta", ".sav", ".sas7bdat")

_BEHIND_A_BELIEF = {"truth", "response", "terms", "covariates", "cohort", "arms", "doses", "coding"}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A trial to simulate: the `protocol` that planners see, and a truth that they do not.

    The truth is the real coefficients of the model and the real law of the covariates. Get a
    scenario from `load_scenario`. It never changes.

    Attributes:
        name: The title that reports give it.
        protocol: All that a trialist knows before the first subject arrives.

    Example:
        >>> from seqdesign_env import load_scenario
        >>> scenario = load_scenario("paper-static")
        >>> scenario.protocol.subjects, scenario.coefficients
        (100, {'intercept': 0.0, 'z': 1.0, 'treatment': 1.0})
    """

    name: str
    protocol: TrialProtocol
    truth: Truth = field(repr=False)
    origin: str | None = field(repr=False)  # The name or path that loads it, if there is one
    _settings: dict[str, Any] = field(repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)  # Those that it was read from

    @property
    def coefficients(self) -> dict[str, float]:
        """The true coefficient of each term; its mean, if it is drawn afresh for each trial."""
        return dict(zip(self.true_terms.names, self.truth.coefficients.tolist(), strict=True))

    @property
    def true_terms(self) -> Terms:
        """The model's columns, and then any that only the truth or the analysis has."""
        return self.truth.terms or self.protocol.model

    def true_effects(self, beta: Floats) -> Floats:
        """[B, m] what the analysis estimates in B trials, given their true coefficients [B, Q]."""
        from seqdesign_env.trial.true_effects import true_effects

        return true_effects(self, beta)

    def true_fit(self) -> Floats:
        """[q] the coefficients that the analysis estimates, under `coefficients`."""
        from seqdesign_env.trial.true_effects import limiting_coefficients

        return limiting_coefficients(self, self.truth.coefficients[None])[0, :]

    def true_means(self) -> Floats:
        """[arms] each arm's mean response among those who enrol, under `coefficients`."""
        from seqdesign_env.trial.true_effects import true_means

        return true_means(self)

    def to_dict(self) -> dict[str, Any]:
        """The scenario's settings as plain data, with the keys of a scenario file.

        Returns:
            A mapping that `load_scenario` reads back to the same scenario. It leaves out keys that
            have their default value, and it holds a cohort's rows.

        Example:
            >>> from seqdesign_env import load_scenario
            >>> load_scenario({"subjects": 60, "response": "normal"}).to_dict()
            {'format': 1, 'subjects': 60, 'response': {'family': 'normal'}}
        """
        return copy.deepcopy(self._settings)

    def setting(self, section: str) -> dict[str, Any]:
        """One section of `to_dict`, such as "truth", without the cost of copying a cohort."""
        own: dict[str, Any] = copy.deepcopy(self._settings.get(section, {}))
        return own

    def replace(self, **settings: Any) -> "Scenario":
        """Make a scenario that differs from this one in some top-level keys.

        Args:
            **settings: The new values. A section, such as `analysis`, is replaced as a whole. A new
                `truth`, `response`, `terms`, `covariates`, `cohort`, `arms`, `doses` or `coding`
                drops the `belief`, unless that is passed too. This warns, except for a task's own
                belief.

        Returns:
            The new scenario. This one is left as it is.

        Example:
            >>> from seqdesign_env import load_scenario
            >>> load_scenario("paper-static").replace(subjects=200).protocol.subjects
            200
        """
        kept, changed = dict(self._settings), sorted(settings.keys() & _BEHIND_A_BELIEF)
        if changed and "belief" not in settings and (belief := kept.pop("belief", None)):
            of_a_task = self.name.startswith("seqdesign/") and belief == kept.get("truth")
            if not of_a_task:
                warn(
                    f"the scenario's belief is dropped, since it may not suit the new "
                    f"{' and '.join(changed)}; to keep it, pass belief={belief} too, or pass "
                    f"belief=None to drop it without this warning"
                )
        with warnings.catch_warnings():
            if not settings.keys() & {"cohort", "covariates", "terms", "truth", "response"}:
                warnings.simplefilter("ignore", TableWarning)
            return _read_from(load_scenario(kept | settings), *self.files)

    def under_null(self) -> "Scenario":
        """Make the scenario in which the null hypothesis is true, to measure the type I error.

        Returns:
            The same scenario with every coefficient of the arms set to 0. With `analysis.margin`,
            the control keeps its truth instead, and each other arm is worse by just the margin.
            With `truth.means` too, the control keeps its truth.

        Example:
            >>> from seqdesign_env import load_scenario
            >>> load_scenario("paper-static").under_null().coefficients
            {'intercept': 0.0, 'z': 1.0, 'treatment': 0.0}
        """
        from seqdesign_env.trial.solved_truths import at_the_margin

        terms, truth, belief = self.true_terms, self.setting("truth"), self._settings.get("belief")
        no_effect = dict.fromkeys(np.array(terms.names)[terms.of_treatment].tolist(), 0.0)
        for key in ("coefficients", "spread"):
            given = truth.get(key, {}).items()
            truth[key] = {terms.names[terms.spellings[term]]: x for term, x in given} | no_effect
        has_margin = self.protocol.analysis.nulls.any()
        if truth.pop("means", None) or has_margin:
            truth["coefficients"] = on_the_control(terms, self.truth.coefficients) | no_effect
        if has_margin:
            null = self.again(truth=truth, belief=belief)
            shifted = at_the_margin(null).tolist()
            truth["coefficients"] = dict(zip(null.true_terms.names, shifted, strict=True))
        return self.again(truth=truth, belief=belief)

    def again(self, **settings: Any) -> "Scenario":
        """Do as `replace` does, without repeating the warnings that this scenario first gave."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return self.replace(**settings)

    def __deepcopy__(self, memo: object) -> "Scenario":
        return self


ScenarioLike: TypeAlias = (
    Scenario | Mapping[str, Any] | str | os.PathLike[str] | Env[Any, Any] | VectorEnv[Any, Any, Any]
)


def load_scenario(scenario: ScenarioLike) -> Scenario:
    """Load a scenario: the description of a trial, together with the truth that simulates it.

    Every function that asks for a scenario takes the same forms as this one.

    Args:
        scenario: A built-in name such as "paper-static"; a task's ID such as
            "seqdesign/Balance-v0"; the path of a TOML file; a mapping with the file's keys; a trial
            environment; or a `Scenario`, which is returned as it is.

    Returns:
        The scenario. Its `protocol` is the part that planners may see.

    Example:
        >>> from seqdesign_env import load_scenario
        >>> load_scenario("paper-static").protocol.terms
        ('intercept', 'z', 'treatment')
        >>> load_scenario({"subjects": 60, "arms": ["placebo", "drug"]}).protocol.arms
        ('placebo', 'drug')
    """
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return _build(parse(scenario), Path(), None)
    if environment := environment_settings(scenario):
        loaded = load_scenario(environment["scenario"])
        return dataclasses.replace(loaded, origin=scenario) if isinstance(scenario, str) else loaded
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError(
            "scenario must be a name, a task's ID, a path, a mapping or a trial environment, not "
            f"{scenario!r:.60}"
        )
    named = {path.stem: path for path in sorted(_NAMED.glob("*.toml"))}
    path = named.get(str(scenario), Path(scenario))
    if not path.suffix and not path.is_file():
        known = [*named, *registered()]
        raise ValueError(f"{unknown('scenario', str(scenario), known)}; or give a TOML file's path")
    try:
        text = decoding.decode(decoding.read_bytes(path, _MAX_FILE_BYTES), path.name)
        return scenario_from_toml(text, path, str(scenario))
    except ValueError:
        if path.suffix.lower() not in _TABLE_SUFFIXES or not path.is_file():
            raise
    raise ValueError(
        f"{path.name} is a table, and a scenario is a TOML file that describes a trial. Write one "
        f"from the table with: seqdesign init {shlex.quote(str(path))}; then give trial.toml here"
    )


def scenario_from_toml(text: str, path: Path, origin: str | None) -> Scenario:
    """The scenario in this text, as if it stood in the file at `path`."""
    try:
        settings = {"name": path.stem} | parse_toml(text)
        return _read_from(_build(parse(settings), path.parent, origin), path)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def _read_from(scenario: Scenario, *files: Path) -> Scenario:
    """The scenario with more `files`, by paths that hold in any working folder."""
    return dataclasses.replace(scenario, files=(*scenario.files, *map(Path.absolute, files)))


def _build(spec: ScenarioSpec, folder: Path, origin: str | None) -> Scenario:
    terms = build_terms(spec)
    file = _cohort_file(spec, folder)
    records = _read_cohort(spec, file)
    cohort = None
    if records and spec.cohort:
        cohort = Cohort(records.covariates, spec.cohort.order)
        inline = {"data": as_columns(spec, records, spec.truth.fit), "order": cohort.order}
        if spec.screened and not spec.subjects:
            raise ValueError("subjects is missing; with screened, it is the number of places")
        size = spec.subjects or len(records.table)
        rest = _settings(spec.model_copy(update={"cohort": None, "subjects": size}))
        spec = parse(rest | {"cohort": inline})
        key, people = ("screened", spec.screened) if spec.screened else ("subjects", size)
        if people > len(cohort.rows) and cohort.order != "resample":
            raise ValueError(
                f"{key} is {people}, but the cohort has {len(cohort.rows)} rows; lower it, or set "
                'cohort.order = "resample"'
            )
    if spec.screened and spec.truth.selection_bias:
        raise ValueError(
            "screened does not go with truth.selection_bias, in which a recruiter, and not the "
            "rule, chooses who enrols; remove one"
        )
    settings = _settings(spec)
    exposures = None
    if build_family(spec).exposure and records and cohort:  # Building it checks the truth's keys.
        spec, exposures = _with_exposures(spec, records, cohort.order)
    fitted = np.zeros(len(terms.names))
    if spec.truth.fit:
        if records is None:
            raise ValueError("truth.fit needs a [cohort] with arms and responses; add one")
        fitted, own, _ = fit_cohort(build_family(spec), terms, records)
        if spec.calendar:  # It sets the follow-up, in place of the cohort's.
            del own["follow_up"]
        spec = spec.model_copy(update={"response": spec.response.model_copy(update=own)})

    public = spec.model_copy(update={"truth": TruthSpec(), "cohort": None, "name": ""})
    protocol = TrialProtocol(public, _population(spec, cohort))
    truth = _build_truth(spec, fitted, _true_law(spec, protocol, cohort), exposures)
    if warning := foresight(spec, protocol.family):
        warn(warning)
    for warning in contrasts_at_zero(protocol):
        warn(warning)
    average = protocol.moments.at_means(truth.terms or terms)
    protocol.family.check_truth(float(average @ truth.coefficients))
    scenario = Scenario(spec.name, protocol, truth, origin, settings)
    if spec.truth.means is not None:
        from seqdesign_env.trial.solved_truths import with_means

        check_means(spec, protocol.family, scenario.true_terms)
        solved = dataclasses.replace(truth, coefficients=with_means(scenario, spec.truth.means))
        scenario = dataclasses.replace(scenario, truth=solved)
    marginal = protocol.analysis.marginal
    if marginal and marginal.logarithmic and not scenario.true_means().min() > 0:
        raise ValueError(
            'analysis.estimand = "ratio" needs every arm\'s true mean above 0; use "difference"'
        )
    if truth.law is not protocol.law:
        real = Moments(truth.law, len(protocol.covariates), protocol.people)
        protocol.warn_if_far(real.means, real.variances)
    return _read_from(scenario, file) if file else scenario


def _with_exposures(spec: ScenarioSpec, records: Records, order: str) -> tuple[ScenarioSpec, Law]:
    """The settings with the cohort's mean exposure, and the law of its rows' own exposures."""
    known = records.responses[:, 1]
    if np.isnan(known).all():
        raise ValueError(
            f"response.exposure: column {spec.response.exposure!r} is blank; fill it in"
        )
    mean = float(np.nanmean(known))
    response = spec.response.model_copy(
        update={"mean_exposure": spec.response.mean_exposure or mean}
    )
    scaled = np.nan_to_num(known, nan=mean) * (response.mean_exposure / mean)
    return spec.model_copy(update={"response": response}), Cohort(scaled[:, None], order)


def _build_truth(spec: ScenarioSpec, fitted: Floats, law: Law, exposures: Law | None) -> Truth:
    """The truth with the coefficients that the scenario gives, and otherwise the `fitted` ones."""
    settings, terms = spec.truth, true_terms(spec)
    chosen = terms.vector("truth.coefficients", dict.fromkeys(settings.coefficients, 1.0)) > 0
    given = terms.vector("truth.coefficients", settings.coefficients)
    others = len(terms.names) - len(fitted)
    beta = np.where(chosen, given, np.pad(fitted, (0, others)))
    spread = terms.vector("truth.spread", settings.spread)
    biases = settings.trend, settings.selection_bias
    own = terms if others else None
    return Truth(beta, spread, law, *biases, own, settings.dispersion, exposures, settings.sigma)


def _settings(spec: ScenarioSpec) -> dict[str, Any]:
    settings = {"format": spec.format} | spec.model_dump(exclude_defaults=True)
    if spec.doses:
        del settings["arms"]
    if spec.refit.given:  # Stating the default's numbers turns its thinning off.
        settings.setdefault("refit", spec.refit.model_dump())
    return settings


def _cohort_file(spec: ScenarioSpec, folder: Path) -> Path | None:
    if spec.cohort is None or (file := spec.cohort.file) is None:
        return None
    return folder / file if (folder / file).exists() else folder / file.replace("\\", "/")


def _read_cohort(spec: ScenarioSpec, path: Path | None) -> Records | None:
    if spec.cohort is None:
        return None
    file, data = spec.cohort.file, spec.cohort.data
    if (file is None) == (data is None) or isinstance(data, str):
        raise ValueError("cohort needs either a file (a path) or data (a table); give one")
    if path and spec.cohort.hint and not path.exists():
        raise ValueError(f"cohort.file {file} is not there. {spec.cohort.hint}")
    return read_records(spec, path or data, "cohort.data", spec.truth.fit)


def _population(spec: ScenarioSpec, cohort: Cohort | None) -> Cohort | None:
    """The cohort as the law that planners assume; or None if the covariates state their own."""
    lacking = [name for name, item in spec.covariates.items() if not item.has_law]
    if cohort is None or not lacking:
        return None
    if len(lacking) < len(spec.covariates) or spec.correlation:
        raise ValueError(
            f"covariates.{lacking[0]} states no law; beside a cohort, state the assumed law of "
            "every covariate, or of none"
        )
    return cohort.without_order()


def _true_law(spec: ScenarioSpec, protocol: TrialProtocol, cohort: Cohort | None) -> Law:
    truth = spec.truth
    if not (truth.covariates or truth.correlation):
        return cohort or protocol.law
    if cohort:
        raise ValueError(
            "the cohort is the true law; remove truth.covariates and truth.correlation"
        )
    for name in truth.covariates:
        one_of("covariate in truth.covariates:", name, spec.covariates)
    laws = {**spec.covariates, **truth.covariates}
    correlation = truth.correlation or spec.correlation
    return build_marginals("truth.", protocol.covariates, laws, correlation, protocol.people)
