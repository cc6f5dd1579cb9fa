"""The replay engine. The linear engine is an `Objective` too, which `structure/discovery.py` builds."""

import torch

from ..capture.parameters import Parameters
from ..capture.tape import Tape
from ..structure.objective import Objective
from ..structure.recorded import whole_tape


def replay_engine(tape: Tape, parameters: Parameters) -> Objective:
    no_ridge = torch.zeros(1, dtype=parameters.dtype, device=parameters.device).expand(parameters.size)
    return Objective([whole_tape(tape, parameters)] if tape.roots else [], no_ridge)
