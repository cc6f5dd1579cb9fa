"""What a step gives up, in turn, when it runs out of memory. The next step starts from the user's options again."""

from collections.abc import Iterator

from ..capture.parameters import Parameters
from ..engines.memory import Preferences
from ..protocol import Level

SHRINK = 8  # so that three rounds take the default budget down to a megabyte
LEAST_VECTORS = 64  # of the parameters' size, which the solver needs to make progress; LBFGS keeps 200 by default


def leaner_ways(given: Preferences, parameters: Parameters, order: int) -> Iterator[Preferences]:
    least = min(given.memory_budget, LEAST_VECTORS * parameters.size * parameters.dtype.itemsize)
    ways = [
        {"lean": "the data is not copied"},
        {"lean": "there is no preconditioner", "precondition": False},
        {"lean": "one batch is held at a time", "level": max(given.level, Level.STREAMING)},
        {"lean": "only gradients are taken", "level": Level.FINITE_DIFFERENCES},
    ]
    for changes in ways if order == 2 else ways[:-1]:
        given = given._replace(memory_budget=max(least, given.memory_budget / SHRINK), **changes)  # type: ignore[arg-type]
        yield given
