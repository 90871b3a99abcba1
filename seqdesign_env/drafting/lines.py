"""The commented TOML that `init` writes with or without a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import tomlkit

from seqdesign_env.drafting.choices import Choices
from seqdesign_env.drafting.response import ResponseGuess, family_asked, unseen
from seqdesign_env.model.families import usual_family
from seqdesign_env.model.families.base import Holds

CODING = 'coding = "indicator"  # an arm\'s coefficient is its whole difference from the control'
PLANNER = (
    '# planner = "balanced"  # once it is chosen: the rule for allocate, rerandomise and analyse'
)
TRUTH = "\n[truth]  # Only simulations use this. No planner sees it."


def starter(choices: Choices) -> str:
    """The text of a short scenario to edit, for a user who has no table."""
    response = unseen(family_asked(choices) or usual_family(Holds.BINARY), choices.good)
    arms = ["control", "treated"]
    lines = [
        "# A trial to simulate. Every value is made up, so edit each one to match your protocol.",
        "format = 1",
        "subjects = 200  # the planned size of the trial",
        f"{pair('arms', arms)}  # the control first",
        CODING,
        PLANNER,
        "\n[covariates]  # What is known of a subject before the allocation, and how it varies.",
        'sex = { type = "binary", levels = ["female", "male"], probabilities = [0.5, 0.5] }',
        'age = { type = "continuous", parameters = { loc = 60, scale = 10 } }  # mean and SD',
        *response_lines(response, fitted=False),
        TRUTH,
        "# A term that is left out, such as intercept or age, has a coefficient of 0.",
        *placeholder_lines({"treatment": arms}, response),
    ]
    return "\n".join(lines) + "\n"


def pair(key: str, value: Any) -> str:
    """One line of TOML."""
    if isinstance(value, Mapping):
        inline = tomlkit.inline_table()
        inline.update(value)
        value = inline
    return tomlkit.dumps({key: value}).strip()


def response_lines(response: ResponseGuess, fitted: bool) -> list[str]:
    """[response], and any [analysis] that the family calls for. The truth may be `fitted`."""
    family = response.family
    other = {
        Holds.BINARY: f"0 if {(response.outcomes or [0])[0]!r} is the good outcome, otherwise 1",
        Holds.TIMES: "0 if it is good to have no event, otherwise 1",
    }.get(family.holds, '"low" or "high"')
    lines = ["\n[response]", pair("family", family.name)]
    lines.append(f"{pair('good', response.good)}  # {other}")
    if response.exposure:
        lines.append(f"{pair('exposure', response.exposure)}  # the time that each count covers")
    if not fitted:
        lines += [f"{pair(key, x)}  # {comment}" for key, (x, comment) in family.starter.items()]
    if family.has_scale:
        lines += [] if fitted else ["sigma = 1.0  # the SD of the responses about their means"]
        lines += ["\n[analysis]", "estimate_sigma = true  # a t test, with the residuals' SD"]
    elif "dispersion" in family.keys:
        lines += ["\n[analysis]", "estimate_dispersion = true  # a negative binomial fit"]
    return lines


def placeholder_lines(arms: Mapping[str, Sequence[Any]], response: ResponseGuess) -> list[str]:
    """The keys of [truth] for a made-up effect, in favour of the first factor's last level."""
    name, levels = next(iter(arms.items()))
    term = name if len(levels) == 2 else f"{name}[{levels[-1]}]"
    effect = {term: 0.5 if response.good in (1, "high") else -0.5}
    example = {Holds.BINARY: "[0.3, 0.2] for risks of 30% and 20%"}.get(
        response.family.holds, "[3.0, 2.5]"
    )
    means = [
        "# The easiest way to state the effect is each arm's mean response, the control first:",
        f"# write means = {example}, and delete coefficients and placeholder.",
    ]
    return [
        *([] if response.family.holds is Holds.TIMES else means),
        f"{pair('coefficients', effect)}  # made up: put in the effect that you expect",
        "# Results call the effect a placeholder for as long as it equals this:",
        pair("placeholder", effect),
    ]
