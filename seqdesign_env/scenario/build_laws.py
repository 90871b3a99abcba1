"""From the law sections of a scenario to `Law` objects."""

from collections.abc import Mapping, Sequence

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.fields import along
from seqdesign_env.scenario.laws import Continuous, Discrete, Marginals
from seqdesign_env.scenario.spec import CorrelationSpec, MarginalSpec
from seqdesign_env.scenario.variables import Covariate


def build_marginals(
    prefix: str,
    covariates: Sequence[Covariate],
    specs: Mapping[str, MarginalSpec],
    correlation: CorrelationSpec | None,
    subjects: int,
) -> Marginals:
    """The joint law of the covariates. `prefix` is their section in messages, such as "truth."."""
    marginals = [
        _marginal(
            f"{prefix}covariates.{covariate.name}", covariate, specs[covariate.name], subjects
        )
        for covariate in covariates
    ]
    if correlation is None:
        return Marginals(marginals, [], np.empty((0, 0)))
    field = f"{prefix}correlation"
    names = [covariate.name for covariate in covariates]
    for name in correlation.covariates:
        continuous = [covariate.name for covariate in covariates if not covariate.levels]
        checks.one_of(f"continuous covariate in {field}.covariates:", name, continuous)
    if len(set(correlation.covariates)) < len(correlation.covariates):
        raise ValueError(f"{field}.covariates repeats a name; list each once")
    columns = [names.index(name) for name in correlation.covariates]
    return Marginals(
        marginals, columns, _factor(f"{field}.matrix", correlation.matrix, len(columns))
    )


def _factor(field: str, rows: list[list[float]], size: int) -> Floats:
    """Check a correlation matrix, and return its square root. The matrix may be singular."""
    if not size or [len(row) for row in rows] != [size] * size:
        raise ValueError(f"{field} must have {size} rows of {size} numbers, one for each covariate")
    matrix = np.array(rows)
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ValueError(f"{field} must be symmetric, with 1 on the diagonal")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-9:
        raise ValueError(f"{field} is not positive semidefinite; weaken the correlations")
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root


def _marginal(
    field: str, covariate: Covariate, spec: MarginalSpec, subjects: int
) -> Discrete | Continuous:
    allowed = {
        "binary": ["probability", "probabilities"],
        "categorical": ["probabilities"],
        "continuous": ["distribution", "parameters"],
    }[covariate.type]
    for key in MarginalSpec.model_fields:
        if getattr(spec, key) is not None and key not in allowed:
            raise ValueError(
                f"{field}.{key} does not suit a {covariate.type} covariate; use {allowed[0]}"
            )
    if covariate.type == "continuous":
        return _continuous(field, spec, subjects)
    return Discrete(covariate.values, _probabilities(field, spec, len(covariate.levels), subjects))


def _probabilities(field: str, spec: MarginalSpec, levels: int, subjects: int) -> Floats:
    if spec.probability is not None:
        if spec.probabilities is not None:
            raise ValueError(f"{field} has both probability and probabilities; keep one")
        second = along(f"{field}.probability", spec.probability, subjects, 0, 1)
        return np.column_stack([1 - second, second])
    if spec.probabilities is None:
        return np.full((1, levels), 1 / levels)
    field += ".probabilities"
    if len(spec.probabilities) != levels:
        raise ValueError(f"{field} has {len(spec.probabilities)} entries for {levels} levels")
    columns = [along(field, entry, subjects, 0, 1) for entry in spec.probabilities]
    table = np.column_stack(np.broadcast_arrays(*columns))
    totals: Floats = table.sum(axis=1, keepdims=True)
    worst = int(np.argmax(abs(totals - 1)))
    if abs(totals[worst, 0] - 1) > 1e-6:
        where = f" for subject {worst + 1}" if len(table) > 1 else ""
        raise ValueError(f"{field} sum to {totals[worst, 0]:.8g}{where}; they must sum to 1")
    exact: Floats = table / totals
    return exact


def _continuous(field: str, spec: MarginalSpec, subjects: int) -> Continuous:
    name = {None: "norm", "normal": "norm"}.get(spec.distribution, spec.distribution or "")
    shapes = [] if name == "norm" else _shapes(field, name)
    parameters = {}
    for key, value in (spec.parameters or {}).items():
        checks.one_of(f"key in {field}.parameters:", key, [*shapes, "loc", "scale"])
        if key in shapes and value in ("inf", "-inf"):
            parameters[key] = np.array([float(value)])
        else:
            parameters[key] = along(f"{field}.parameters.{key}", value, subjects)
    law = Continuous(name, parameters)
    try:
        valid = bool(np.isfinite(law.quantile(np.full(subjects, 0.5), np.arange(subjects))).all())
    except TypeError:
        valid = False
    if not valid:
        needs = f", which needs {' and '.join(shapes)}" if shapes else ""
        raise ValueError(
            f"{field}.parameters {spec.parameters or {}!r:.80} are not valid for "
            f"scipy.stats.{name}{needs}; a scale must be positive"
        )
    return law


def _shapes(field: str, name: str) -> list[str]:
    import scipy.stats

    kinds = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
    known = {key: item for key, item in vars(scipy.stats).items() if isinstance(item, kinds)}
    checks.one_of(f"{field}.distribution", name, known)
    return list((known[name].shapes or "").replace(",", " ").split())
