"""Tells running out of memory from any other error."""

import torch

WORDS = ("out of memory", "can't allocate memory")  # of the allocators that raise a plain RuntimeError


def out_of_memory(error: BaseException | None) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return type(error) is RuntimeError and any(words in str(error) for words in WORDS)


def raise_if_out_of_memory(error: BaseException | None) -> None:
    """For a handler that would otherwise draw a conclusion about the loss."""
    if error is not None and out_of_memory(error):
        raise error
