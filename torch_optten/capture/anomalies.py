"""Keeps torch's anomaly detection on the user's closure, and off the optimizer's own derivatives.

Those may be NaN by design: at a trial point outside the domain, or where only the second derivative is undefined.
"""

import contextlib
from collections.abc import Iterator

import torch

from .threads import others_at_work


class Anomalies:
    """The switch belongs to the whole process, so it is left alone while another thread may rely on it."""

    def __init__(self) -> None:
        self._own = self._suspended = False

    def own_work(self) -> contextlib.AbstractContextManager[None]:
        return self._turn(own=True)

    def users_code(self) -> contextlib.AbstractContextManager[None]:
        """What the user's code does to the switch holds after the step."""
        return self._turn(own=False)

    @contextlib.contextmanager
    def _turn(self, own: bool) -> Iterator[None]:
        before = self._own
        self._switch(own)
        try:
            yield
        finally:
            self._switch(before)

    def _switch(self, own: bool) -> None:
        self._own = own
        if self._suspended and not own:
            self._suspended = False
            torch.set_anomaly_enabled(True, True)
        elif own and torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled() and not others_at_work():
            self._suspended = True
            torch.set_anomaly_enabled(False, True)
