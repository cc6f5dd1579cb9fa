import inspect
import math

import torch
import torch.nn.functional as F

from torch_optten.capture.closure import ClosureRunner
from torch_optten.capture.parameters import Parameters
from torch_optten.capture.recorder import Recorder
from torch_optten.protocol import Counts
from torch_optten.ranks import Ranks


def test_each_node_names_the_users_line():
    model, X, lines = torch.nn.Linear(3, 1), torch.ones(4, 3), []

    def closure():
        lines.append(inspect.currentframe().f_lineno)
        scores = model(X)
        return F.softplus(scores).sum()

    parameters = Parameters(model.parameters())
    recorder = Recorder(parameters, math.inf, print)
    ClosureRunner(closure, parameters, Ranks(), Counts(), None).run(parameters.read(), recorder)
    assert [node.source for node in recorder.finish().nodes] == [f"test_recorder.py:{lines[0] + i}" for i in (1, 2, 2)]
