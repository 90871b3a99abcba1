"""What the plots and the page ask of a study."""

from typing import Any, Protocol

import pandas as pd


class Results(Protocol):
    """The parts of a `Study` that reporting reads. `Study` documents each of them."""

    @property
    def trials(self) -> pd.DataFrame: ...
    @property
    def curves(self) -> pd.DataFrame: ...
    @property
    def manifest(self) -> dict[str, Any]: ...
    @property
    def planners(self) -> list[str]: ...
    @property
    def command(self) -> str | None: ...

    def summary(self) -> pd.DataFrame: ...
    def effects(self) -> pd.DataFrame: ...
    def ratios(self, baseline: str | None = None) -> pd.DataFrame: ...
    def notes(self) -> list[str]: ...
    def efficiency_curves(self) -> pd.DataFrame: ...


def estimable_curves(study: Results) -> pd.DataFrame:
    """The study's curves, from the sample size at which the model can first be estimated.

    With fewer subjects, Ψ is huge and only reflects the small ridge that keeps it finite.
    """
    curves = study.curves
    if curves.empty:
        raise ValueError("this study kept no curves; run it with curves above 0")
    first = min(len(study.manifest["terms"]) + 2, curves["subjects"].max())
    return curves[curves["subjects"] >= first]
