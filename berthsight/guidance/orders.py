"""Runs of commands that reach guidance together, oldest first, because their own frames did not."""

from collections.abc import Iterable

from berthsight.guidance.settings import Command

HOLD, RESUME, ABORT = Command.HOLD, Command.RESUME, Command.ABORT

# Runs that guidance cannot tell from shorter ones. Only a resume ends a hold or an abort, and it ends both. One that
# ends neither may release a hold point, but between two answers only once, and not after an abort.
_SAME_AS: dict[tuple[Command, ...], tuple[Command, ...]] = {
    (HOLD, HOLD): (HOLD,),
    (HOLD, ABORT): (ABORT,),
    (ABORT, HOLD): (ABORT,),
    (ABORT, ABORT): (ABORT,),
    (RESUME, HOLD, RESUME): (RESUME,),
    (RESUME, RESUME, RESUME): (RESUME, RESUME),
    (ABORT, RESUME, RESUME): (ABORT, RESUME),
    (ABORT, RESUME, ABORT): (ABORT,),
}


def shortened(commands: Iterable[Command]) -> tuple[Command, ...]:
    """A run with the same effect whatever guidance was doing, and never of more than six."""
    run: tuple[Command, ...] = ()
    for command in commands:
        if command is not Command.NONE:
            run += (command,)
        while (end := next((end for end in (run[-2:], run[-3:]) if end in _SAME_AS), None)) is not None:
            run = run[: -len(end)] + _SAME_AS[end]
    return run


def standing(commands: Iterable[Command]) -> Command:
    """The hold or the abort that a run leaves in force, if any."""
    run = shortened(commands)
    return run[-1] if run and run[-1] is not RESUME else Command.NONE


def most_cautious(commands: Iterable[Command]) -> Command:
    """The one command that can stand for a run without giving leave that the run did not."""
    return max(commands, key=(Command.NONE, RESUME, HOLD, ABORT).index, default=Command.NONE)
