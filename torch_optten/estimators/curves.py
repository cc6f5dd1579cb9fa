"""Watching cross-validation: one progress bar, and the validation curve in TensorBoard."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ..monitor import needed
from .folders import unused_folder
from .grid import Grid


@contextlib.contextmanager
def progress(shown: bool, name: str, fits: int) -> Iterator[Callable[[], None]]:
    """Gives what any thread calls after a fit."""
    if not shown:
        yield lambda: None
        return
    lock = threading.Lock()
    with needed("tqdm.auto", "tqdm").tqdm(desc=name, total=fits, unit="fit") as bar:

        def done() -> None:
            with lock:
                bar.update()

        yield done


@contextlib.contextmanager
def validation_curve(log_dir: str | os.PathLike[str] | None, grid: Grid) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives what takes the scores, as (folds, l1_ratios, Cs). A folder that cannot be written fails before the fits."""
    if log_dir is None:
        yield lambda _: None
        return
    with needed("torch.utils.tensorboard", "tensorboard").SummaryWriter(str(unused_folder(log_dir))) as writer:

        def write(scores: np.ndarray) -> None:
            with np.errstate(invalid="ignore"):
                means, spreads = scores.mean(0), scores.std(0)
            rows = ["| step | C | l1_ratio | mean score | standard deviation |", "|---|---|---|---|---|"]
            for step, k in enumerate(np.argsort(grid.Cs, kind="stable")):  # TensorBoard's steps are integers
                writer.add_scalar("validation/log10_C", np.log10(grid.Cs[k]), step)
                for ratio, mean, spread in zip(grid.l1_ratios, means[:, k], spreads[:, k], strict=True):
                    suffix = f"/l1_ratio_{ratio:g}" if len(grid.l1_ratios) > 1 else ""
                    writer.add_scalar(f"validation/score{suffix}", mean, step)
                    writer.add_scalar(f"validation/score_std{suffix}", spread, step)
                    rows.append(f"| {step} | {grid.Cs[k]:.4g} | {ratio:g} | {mean:.6g} | {spread:.3g} |")
            writer.add_text("validation", "\n".join(rows), 0)
            writer.flush()

        yield write
