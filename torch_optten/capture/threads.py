"""What the other threads of the process are doing, for the few things that they share with a step."""

import functools
import os
import sys
import sysconfig
import threading
from types import FrameType

MAX_FRAMES = 1000  # Python's own default limit on a stack
INSTALLED = ("site-packages", "dist-packages")
STANDARD, LIBRARY, PROGRAM = range(3)  # where code comes from


def others_at_work() -> dict[int, FrameType]:
    """The innermost frame of each other thread that does the program's work.

    That leaves out the idle workers of a pool, and the daemons that libraries such as Jupyter and tqdm keep.
    """
    if threading.active_count() == 1:
        return {}
    frames, own = sys._current_frames(), threading.get_ident()
    frames.pop(own, None)
    return {
        thread.ident: frames[thread.ident]
        for thread in threading.enumerate()
        if thread.ident in frames and _nearest_origin(frames[thread.ident]) >= (PROGRAM if thread.daemon else LIBRARY)
    }


def stood_still(before: dict[int, FrameType]) -> bool:
    """Whether the threads at work have been in one and the same wait, as in `join`, since `before` was taken."""
    waiting = all(frame.f_globals is vars(threading) for frame in before.values())
    return waiting and others_at_work() == before


def _nearest_origin(frame: FrameType | None) -> int:
    origin = STANDARD
    for _ in range(MAX_FRAMES):
        if frame is None or origin == PROGRAM:
            break
        origin, frame = max(origin, _origin(frame.f_code.co_filename)), frame.f_back
    return origin


@functools.lru_cache(maxsize=1024)
def _origin(path: str) -> int:
    if any(folder in path for folder in INSTALLED):
        return LIBRARY
    return STANDARD if path.startswith(("<frozen", sysconfig.get_path("stdlib") + os.sep)) else PROGRAM
