"""Two runs over the same images, side by side."""

from dataclasses import dataclass
from pathlib import Path

from scipy.special import bdtr

from berthsight.errors import InputError
from berthsight.evaluation.measures import Summary, summarise
from berthsight.evaluation.result_files import read_frames


@dataclass(frozen=True)
class Change:
    image: str
    before: str
    after: str


@dataclass(frozen=True)
class Comparison:
    """Both summaries are over the images that both runs have."""

    before: Summary
    after: Summary
    only_before: int
    only_after: int
    gained: int
    """Frames that became correct."""
    lost: int
    p_value: float
    """The chance that gains and losses are this uneven by luck (McNemar's exact test), were the frames independent."""
    changes: tuple[Change, ...]
    """Each frame whose outcome differs, new false valids first."""


def compare_runs(before_csv: Path, after_csv: Path) -> Comparison:
    (first, first_diameter), (second, second_diameter) = read_frames(before_csv), read_frames(after_csv)
    later = {frame.image: frame for frame in second}
    pairs = [(frame, later[frame.image]) for frame in first if frame.image in later]
    if not pairs:
        raise InputError(f"{before_csv} and {after_csv} have no image in common; compare two runs of one set")
    changes = [Change(old.image, old.outcome, new.outcome) for old, new in pairs if old.outcome != new.outcome]
    changes.sort(key=lambda change: (change.after != "false_valid", change.before != "correct"))
    gained, lost = sum(each.after == "correct" for each in changes), sum(each.before == "correct" for each in changes)
    return Comparison(
        before=summarise([old for old, _ in pairs], first_diameter),
        after=summarise([new for _, new in pairs], second_diameter),
        only_before=len(first) - len(pairs),
        only_after=len(second) - len(pairs),
        gained=gained,
        lost=lost,
        p_value=min(1.0, 2 * float(bdtr(min(gained, lost), gained + lost, 0.5))) if gained + lost else 1.0,
        changes=tuple(changes),
    )
