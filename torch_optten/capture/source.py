"""Finds the line of the user's own code that is running."""

import functools
import os
import sys
from types import FrameType

MAX_FRAMES = 200  # of torch and of this package, between an operation and the user's line
LIBRARIES = ("torch", __name__.partition(".")[0])


def user_line() -> str:
    """Such as "model.py:42": the innermost frame outside torch and this package. Empty if there is none."""
    frame: FrameType | None = sys._getframe(1)
    for _ in range(MAX_FRAMES):
        if frame is None:
            break
        if name := _file_name(frame.f_globals.get("__name__"), frame.f_code.co_filename):
            return f"{name}:{frame.f_lineno}"
        frame = frame.f_back
    return ""


def called_from(module: str) -> bool:
    """Whether code of that module is on this thread's stack."""
    frame: FrameType | None = sys._getframe(1)
    for _ in range(MAX_FRAMES):
        if frame is None or frame.f_globals.get("__name__") == module:
            return frame is not None
        frame = frame.f_back
    return False


@functools.lru_cache(maxsize=1024)
def _file_name(module: str | None, path: str) -> str:
    return "" if str(module).partition(".")[0] in LIBRARIES else os.path.basename(path)
