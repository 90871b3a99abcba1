"""SciPy's distribution objects as a name and parameters, which can be stored."""

from typing import Any


def name_and_parameters(law: Any) -> tuple[str, dict[str, Any]]:
    """A SciPy distribution's name and parameters. One that they would not rebuild is refused."""
    import scipy.stats

    if type(law) is getattr(scipy.stats, "Normal", None) or type(law).__name__ == "StandardNormal":
        return "norm", {"loc": law.mu, "scale": law.sigma}
    if type(law) is getattr(scipy.stats, "Uniform", None):
        return "uniform", {"loc": law.a, "scale": law.b - law.a}
    family = getattr(law, "dist", law)
    name = str(getattr(family, "name", ""))
    if not hasattr(family, "ppf") or type(getattr(scipy.stats, name, None)) is not type(family):
        raise ValueError(
            f"a {type(family).__name__} cannot be stored as a name and parameters; give a name "
            "such as 'gamma' or a frozen law such as scipy.stats.gamma(2), or draw from yours and "
            "give the draws as cohort.data"
        )
    keys = [*(getattr(family, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
    return name, dict(zip(keys, getattr(law, "args", ()), strict=False)) | getattr(law, "kwds", {})
