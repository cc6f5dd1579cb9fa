"""A TensorBoard folder for each fit. Curves of different fits, as in a grid search, must not run together."""

import contextlib
import os
import time
import uuid
from pathlib import Path

MOST_FITS = 10**6
TAKEN = ".fit-1"  # this empty file marks a folder as the first fit's before that has written anything


def unused_folder(log_dir: str | os.PathLike[str]) -> str | Path:
    """No other fit gets the same one, even in another process at the same moment."""
    name = os.fspath(log_dir)
    if "://" in name:  # an object store cannot reserve a name, so the name is unique by itself
        return f"{name.removesuffix('/')}/fit-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:12]}"
    folder = Path(name)
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. TensorBoard logs need a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.glob("events.out.tfevents.*")):
        with contextlib.suppress(FileExistsError):
            (folder / TAKEN).touch(exist_ok=False)
            return folder
    for number in range(2, MOST_FITS):
        with contextlib.suppress(FileExistsError):
            (folder / f"fit-{number}").mkdir()
            return folder / f"fit-{number}"
    raise FileExistsError(f"{folder} holds {MOST_FITS} fits. Choose another log_dir.")
