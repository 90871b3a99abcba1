"""`seqdesign init`: from a table of patients to a scenario file."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def init(
    table: Annotated[
        Path | None,
        Argument(
            metavar="[TABLE]",
            help="Patients: text, xlsx, Parquet, Stata, SAS or SPSS. Without one, the scenario is "
            "a short example to edit.",
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The scenario file to write.")] = Path(
        "trial.toml"
    ),
    treatment: Annotated[
        list[str] | None, Option(help="The column of arms; repeat it for a factorial.")
    ] = None,
    response: Annotated[str | None, Option(help="The column of responses.")] = None,
    covariate: Annotated[
        list[str] | None,
        Option(help="A covariate's column; repeat it.  [default: those at baseline]"),
    ] = None,
    control: Annotated[
        list[str] | None, Option(help="The control arm's label; repeat it for a factorial.")
    ] = None,
    good: Annotated[
        str | None, Option(help="The good outcome: a binary response's value, or low or high.")
    ] = None,
    family: Annotated[
        str | None, Option(help="The response: logistic, probit, normal, count or survival.")
    ] = None,
    event: Annotated[
        str | None,
        Option(metavar="COLUMN[=VALUE]", help="For survival times: what marks an event."),
    ] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="[COLUMN=]CODE", help="A code for a missing value, such as -99; repeat it."),
    ] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1250.")] = None,
    decimal: Annotated[
        str | None, Option(help="The decimal mark, if the numbers do not show it.")
    ] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    drop: Annotated[
        list[str] | None,
        Option(help="A column that is no covariate, or a pattern such as 'week*'; repeat it."),
    ] = None,
    start: Annotated[
        str | None,
        Option(help="If the response is a survival time's end date: the column of start dates."),
    ] = None,
    exposure: Annotated[
        str | None, Option(help="For a count: the column of the times over which it was taken.")
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=VALUE",
            help="If each visit or endpoint has a row: the row with the response; repeat it.",
        ),
    ] = None,
) -> None:
    """Write a scenario file from a table of patients. In a terminal, it asks when in doubt."""
    from planners.cli import output
    from planners.cli.files import Outputs
    from planners.cli.suggestion import first_comparison
    from seqdesign_env.drafting.template import draft_scenario, missing_codes, row_values

    outputs = Outputs(out, tables=filter(None, [table]))
    reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    summary = draft_scenario(
        table,
        out,
        reading | {"missing": missing_codes(missing or ())},
        treatment,
        response,
        covariate or (),
        output.ask if sys.stdin and sys.stdin.isatty() and sys.stdout.isatty() else None,
        controls=control or (),
        good=good,
        family=family,
        event=event,
        start=start,
        drop=drop or (),
        exposure=exposure,
        where=row_values(where or ()),
    )
    with outputs.saving(summary.write):
        for line in summary:
            output.say(line, sys.stderr if line.startswith("warning: ") else None)
    output.say(f"Wrote {out}. Check it, then run: {first_comparison(summary.scenario, out)}")
