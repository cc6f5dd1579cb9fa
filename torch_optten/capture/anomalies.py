"""Keeps torch's anomaly detection on the user's closure, and off the optimizer's own derivatives.

Those may be NaN by design: at a trial point outside the domain, or where only the second derivative is undefined.
"""

import torch

from .threads import others_at_work


class Anomalies:
    """The switch belongs to the whole process, so it is left alone while another thread may rely on it."""

    def __init__(self) -> None:
        self._own, self._suspended = [False], False

    def own_work(self) -> "Anomalies":
        """A context, as `users_code` is. They may nest."""
        self._own.append(True)
        return self

    def users_code(self) -> "Anomalies":
        """What the user's code does to the switch holds after the step."""
        self._own.append(False)
        return self

    def __enter__(self) -> None:
        self._switch(self._own[-1])

    def __exit__(self, *_: object) -> None:
        self._own.pop()
        self._switch(self._own[-1])

    def _switch(self, own: bool) -> None:
        if self._suspended and not own:
            self._suspended = False
            torch.set_anomaly_enabled(True, True)
        elif own and torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled() and not others_at_work():
            self._suspended = True
            torch.set_anomaly_enabled(False, True)
