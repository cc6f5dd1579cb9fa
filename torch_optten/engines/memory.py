"""What the choice of an engine goes by: the user's preferences, and the failures so far."""

from dataclasses import dataclass
from typing import NamedTuple

from ..protocol import EngineFailure, Level


@dataclass
class EngineMemory:
    """What the failures so far have shown. A failed engine is not tried again."""

    level: int = 0
    reason: str = ""
    consistent: bool = True
    tape_agrees: bool = True  # the tape's gradient was never seen to differ from the closure's
    closed_forms: bool = True  # none was seen to differ from its spelling, as where torch clamps a logarithm
    mismatches: int = 0  # closing runs in a row that contradicted a tape
    device: str = ""  # where the work is done, if that is beside the data and not beside the parameters
    signature: str = ""  # of the tape that earned the verdict, if one was taken
    unsolvable: tuple[str, str] = ("", "")  # the signature of a tape whose kinks could not be served, and why
    stalled_on: str = ""  # the signature of one whose kinks were taken for smooth in vain

    def demote(self, failure: EngineFailure) -> None:
        self.level, self.reason = max(self.level, int(failure.level)), failure.reason
        self.consistent &= failure.consistent


class Preferences(NamedTuple):
    level: Level  # the fastest engine that the user allows
    memory_budget: float
    precondition: bool
    signature: int = 0  # of all the options, which must be the same on every rank
    lean: str = ""  # what is given up, in words, because the step ran out of memory
