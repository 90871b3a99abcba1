"""A response family that a user brings, as three NumPy functions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model import tabulated
from seqdesign_env.model.families.base import LARGEST, Family, Holds, Threshold
from seqdesign_env.model.families.binary import Binary
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.newton import summed
from seqdesign_env.model.response import TABULATED, Response
from seqdesign_env.tables.table import Table

_SCORES = np.linspace(-7.5, 7.5, 4097)  # Normal scores, whose quantiles give a response's moments
_LEVELS = (np.arange(1024) + 0.5) / 1024  # Whose quantiles give the chance of a good outcome


class CustomFamily:
    """A generalised linear model of your own, to give as a scenario's `response`.

    A subject's linear predictor is η = x'β. Its weight in the information is μ′²/V, where μ′ is the
    slope of the mean in η and V is the variance. The functions are checked against each other when
    the scenario is loaded.

    Args:
        name: What messages and reports call it.
        mean: The mean response μ at each of an array of η. It must rise with η, for any η.
        variance: The variance of a response at each of an array of means.
        quantile: Given arrays of probabilities u and of means, the response at each quantile u.

    Example:
        >>> import numpy as np
        >>> from seqdesign_env import CustomFamily, load_scenario
        >>> waiting = CustomFamily(
        ...     "exponential", np.exp, lambda m: m**2, lambda u, m: -m * np.log1p(-u)
        ... )
        >>> load_scenario({"subjects": 40, "response": waiting}).true_means()
        array([1., 1.])
    """

    def __init__(
        self,
        name: str,
        mean: Callable[[Floats], Any],
        variance: Callable[[Floats], Any],
        quantile: Callable[[Floats, Floats], Any],
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f'a family\'s name must be text, such as "gamma", not {name!r:.60}')
        self.name = name
        self.functions: dict[str, Any] = {"mean": mean, "variance": variance, "quantile": quantile}
        self._ranked: dict[float, Floats] = {}

    def __repr__(self) -> str:
        return f"CustomFamily({self.name!r}, {', '.join(map(repr, self.functions.values()))})"

    def __reduce__(self) -> tuple[Any, ...]:
        return CustomFamily, (self.name, *self.functions.values())

    def __deepcopy__(self, memo: object) -> "CustomFamily":
        return self

    @np.errstate(all="ignore")
    def _call(self, function: str, *arrays: Floats) -> Floats:
        """One of the user's functions, which sees only flat arrays that are its own to change."""
        arrays = tuple(np.broadcast_arrays(*arrays))
        try:
            values = self.functions[function](*(x.flatten() for x in arrays))
            flat = np.broadcast_to(np.asarray(values, np.float64), arrays[0].size)
        except Exception as error:
            raise ValueError(
                f"`{function}` must take NumPy arrays, and give a number for each entry; in the "
                f"{self.name} family it failed with {error!r}"
            ) from error
        return flat.reshape(arrays[0].shape).copy()

    @functools.cached_property
    def _table(self) -> tuple[Floats, tuple[float, float]]:
        try:
            return tabulated.tabulate(
                *(functools.partial(self._call, x) for x in ("mean", "variance"))
            )
        except ValueError as error:
            raise ValueError(f"response.family {self.name!r}: {error}") from error.__cause__

    @functools.cached_property
    def _examples(self) -> Floats:
        """Responses over the whole law at a few values of η, each checked by `_spread`."""
        return np.concatenate([self._spread(eta) for eta in (0, -1, 1, -3, 3) if self._has(eta)])

    def _has(self, eta: Any) -> Any:
        """Whether the functions can be used at each η."""
        low, high = self._table[1]
        return (low <= eta) & (eta <= high)

    @np.errstate(all="ignore")
    def _spread(self, eta: float) -> Floats:
        """The responses at many quantiles, refused unless their moments are the stated ones."""
        mean = self._call("mean", np.array(float(eta)))
        variance = self._call("variance", mean)
        responses = self._call("quantile", ndtr(_SCORES), mean)
        shares = np.exp(-(_SCORES**2) / 2)
        shares /= shares.sum()
        found = shares @ responses, shares @ (responses - shares @ responses) ** 2
        problem = f"response.family {self.name!r}: at η = {eta:.4g}, `quantile` gives responses"
        if not np.isfinite(responses).all():
            u = ndtr(min(_SCORES[~np.isfinite(responses)], key=abs))
            raise ValueError(f"{problem} that are not finite, as at u = {u:.15g}; correct it")
        rounding = 1e-12 * self._call("variance", self._call("mean", np.zeros(1)))[0]
        allowed = 0.005 * np.sqrt(variance + rounding), 0.03 * variance + rounding
        for what, real, stated, gap in zip(
            ("mean", "variance"), found, (mean, variance), allowed, strict=True
        ):
            if not abs(real - stated) <= gap:
                raise ValueError(
                    f"{problem} with a {what} of {real:.4g}, but `{what}` gives {stated:.4g}; "
                    "correct one of them"
                )
        return responses

    @property
    def kind(self) -> "type[Tabulated]":
        """The class of family that these functions make."""
        return TabulatedBinary if np.isin(self._examples, (0, 1)).all() else Tabulated


class Tabulated(Family):
    """The family of a `CustomFamily`. Kernels read its functions from a table."""

    case = TABULATED
    keys: ClassVar[Mapping[str, Any]] = {"threshold": Threshold}
    given: ClassVar[CustomFamily | None] = None
    """The functions of a family that has a name in scenarios. Any other's come in the settings."""

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        super().__init__(settings, prior, subjects)
        self._own: CustomFamily = self.given or settings["family"]
        table, reach = self._own._table
        self.name, self._range = self._own.name, reach
        binary = self.holds is Holds.BINARY
        self.kernel = Response(TABULATED, float(binary), table=table)
        if binary:
            return
        self.threshold = settings["threshold"]
        self.draws_in_python = self.assumes_variance = True
        ends = self.mean(np.array(self._range))
        self._possible = ends + [-1e3, 1e3] * np.sqrt(self.variance(ends))
        self.limits, values = ((-LARGEST, LARGEST),), np.unique(self._own._examples)
        if len(values) < 0.9 * len(self._own._examples):  # Its responses recur, as counts do.
            self.holds, self.step = Holds.COUNTS, float(np.diff(values).min())
            most = values[-1] if ends[1] <= values[-1] else LARGEST
            self.limits = ((min(values[0], ends[0]), most),)

    def check_kernel(self) -> None:
        super().check_kernel()
        if not np.array_equal(first := self._own._spread(0), self._own._examples[: len(first)]):
            raise ValueError(
                f"the functions of the {self.name} family no longer give what they first gave, as "
                "when they read a variable that has changed; make a new CustomFamily"
            )

    def check_truth(self, eta: float) -> None:
        self._check_range(np.array([eta]))
        if self.draws_in_python:
            self._own._spread(eta)

    def _check_range(self, eta: Floats) -> None:
        if self.draws_in_python and (outside := ~self._own._has(eta)).any():
            raise ValueError(
                f"a subject has η = {eta[outside][0]:.4g}, but the {self.name} family reaches only "
                f"from {self._range[0]:.4g} to {self._range[1]:.4g}; check truth.coefficients"
            )

    def mean(self, eta: Floats) -> Floats:
        return self._own._call("mean", np.clip(eta, *self._range))

    def variance(self, mean: Floats) -> Floats:
        return self._own._call("variance", mean)

    def draw(self, eta: Floats, deviates: Floats) -> Floats:
        self._check_range(eta)
        means = self.mean(eta)
        responses = self._own._call("quantile", deviates, means) if len(eta) else means
        if (faulty := ~(np.abs(responses) <= LARGEST)).any():
            raise ValueError(
                f"response.family {self.name!r}: at η = {eta[faulty][0]:.4g} and u = "
                f"{deviates[faulty][0]:.6g}, `quantile` gives {responses[faulty][0]}; correct it"
            )
        return responses

    def chance_of_good(self, eta: Floats) -> Floats:
        """With no threshold, good means no worse than the subject's mean over the arms.

        The chance is read off 1,024 quantiles at the nearest knots, to about 0.001.
        """
        bar = (
            self.mean(eta).mean(axis=1, keepdims=True) if self.threshold is None else self.threshold
        )
        bars = np.broadcast_to(-self.good_sign * bar, eta.shape).ravel()
        knots = tabulated.knots()[1::2]
        places = np.interp(np.clip(eta.ravel(), *self._range), knots, np.arange(len(knots)))
        cells = np.minimum(places, len(knots) - 2).astype(np.int16)
        order, chances = np.argsort(cells, kind="stable"), np.empty(eta.size)
        for part in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            cell = cells[part[0]]
            low, high = (self._no_worse(x, bars[part]) for x in knots[cell : cell + 2])
            chances[part] = low + (places[part] - cell) * (high - low)
        return chances.reshape(eta.shape)

    def _no_worse(self, eta: float, bars: Floats) -> Floats:
        """The chance that a response at this η, times −`good_sign`, is at most each of the bars."""
        if (ranked := self._own._ranked.get(eta)) is None:
            responses = self._own._call("quantile", _LEVELS, self.mean(np.array(eta)))
            ranked = self._own._ranked[eta] = np.sort(responses)
        return np.interp(bars, ranked if self.good_sign < 0 else -ranked[::-1], _LEVELS, 0.0, 1.0)

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        responses = super().read(table, columns, labels)
        faulty = (responses < self._possible[0]) | (responses > self._possible[1])
        table.refuse(
            columns[0], faulty[:, 0], f"is not a possible {self.name} response; correct it"
        )
        return responses

    def observed(self, rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        slopes, curvatures = self.by_row(eta, counts)
        extra = -slopes * tabulated.values(self.kernel.table, eta, tabulated.BEND)
        return summed(rows, slopes, np.maximum(curvatures + extra, curvatures / 20))


class TabulatedBinary(Binary, Tabulated):
    """One whose responses are 0 or 1. Its mean is then its whole law, so kernels can draw it."""

    keys: ClassVar[Mapping[str, Any]] = {}
