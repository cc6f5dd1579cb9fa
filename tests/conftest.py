import pytest
import torch


@pytest.fixture(autouse=True)
def repeatable():
    """Tests run side by side, one to a core, and in float64 unless they say otherwise."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
