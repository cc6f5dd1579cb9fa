"""Keeps torch from waiting for ever in a forked process.

GNU OpenMP keeps a team of workers for each thread that has run a parallel operation. A fork copies the record of that
team but not its workers, so the next parallel operation of the forking thread never returns. Nothing tells whether
there was a team, and the record cannot be dropped. Threads that the child starts make teams of their own.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import torch

FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC among a Linux process's flags
FLAGS_FIELD = 6  # of /proc/self/stat, counted from 0 after the command's name; see proc(5)
_IMPORTED_BY = os.getpid()


@contextlib.contextmanager
def one_thread_if_forked() -> Iterator[None]:
    """Torch runs on one thread inside, if this is the thread that a fork has copied. Other threads are not affected."""
    copied = _is_forked(os.getpid()) and threading.current_thread() is threading.main_thread()
    with own_threads(1, torch.get_num_threads()) if copied else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def own_threads(count: int, threads: int) -> Iterator[None]:
    """Inside, this thread gives torch `count` threads in place of the usual `threads`."""
    if count == threads == torch.get_num_threads():
        yield
        return
    torch.get_num_threads()  # a new thread's first call would put the usual count back
    torch.set_num_threads(count)
    try:
        # That call set this thread's count, and also the count that new threads begin with. This restores the latter.
        other = threading.Thread(target=torch.set_num_threads, args=(threads,))
        other.start()
        other.join()
        yield
    finally:
        torch.set_num_threads(threads)


@functools.cache
def _is_forked(pid: int) -> bool:
    """The flag also shows a fork that came before this package was imported."""
    if pid != _IMPORTED_BY:
        return True
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[FLAGS_FIELD]) & FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):  # not Linux
        return False
