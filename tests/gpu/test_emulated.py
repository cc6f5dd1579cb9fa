"""Runs on_device.py in a process of its own, since the emulated GPU cannot be taken out of torch again."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot have a backend that is written in Python",
)
def test_everything_on_an_emulated_gpu():
    here = Path(__file__).parent
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", here / "on_device.py"]
    done = subprocess.run(command, cwd=here.parents[1], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
