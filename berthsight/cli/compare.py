"""`berthsight compare`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from berthsight.cli import options

_CHANGES_SHOWN = 20


def command(
    before: Annotated[Path, typer.Argument(metavar="BEFORE.csv", help="From `berthsight evaluate --csv`.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER.csv", help="Another run over the same images.")],
    as_json: options.Json = False,
) -> None:
    """Put two evaluations side by side, and list the frames whose outcome changed."""
    from berthsight.datasets.text import printable
    from berthsight.evaluation.comparison import compare_runs
    from berthsight.evaluation.summary_text import summary_rows

    result = compare_runs(before, after)
    if as_json:
        options.print_json(asdict(result))
        return
    old, new = summary_rows(result.before), summary_rows(result.after)
    rows = [(name, old.get(name, "-"), new.get(name, "-")) for name in old | new]
    options.print_table([("", printable(str(before)), printable(str(after))), *rows])
    if result.only_before or result.only_after:
        print(f"\nLeft out: {result.only_before} frames only in the first run, {result.only_after} only in the second.")
    print(f"\nBecame correct: {result.gained}. No longer correct: {result.lost}. By luck: p = {result.p_value:.2g}.")
    options.print_table(
        [(printable(each.image), f"{each.before} -> {each.after}") for each in result.changes[:_CHANGES_SHOWN]]
    )
    if len(result.changes) > _CHANGES_SHOWN:
        print(f"  and {len(result.changes) - _CHANGES_SHOWN} more, which --json lists")
