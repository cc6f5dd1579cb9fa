"""Watching a run: curves in TensorBoard, and a progress bar. Neither calls the closure."""

import abc
import importlib
import itertools
import math
import os
from typing import Any, TypeVar

import torch

from .driver.base import ClosureOptimizer
from .driver.record import Record
from .driver.solver import Solver

Self = TypeVar("Self", bound="_Monitor")

TAGS = {  # of the record's fields
    "convergence/loss": "loss",
    "convergence/grad_norm": "grad_norm",
    "convergence/duality_gap": "duality_gap",
    "method/beta": "beta",
    "method/schedule": "schedule",
    "method/M": "M",
    "method/step_length": "step_length",
    "method/inner_iterations": "inner_iterations",
    "work/hvps": "hvps",
    "work/oracle_calls": "oracle_calls",
    "work/closure_calls": "closure_calls",
}
LAYOUT = {"A-HPE": {"beta and its schedule": ["Multiline", ["method/beta", "method/schedule"]]}}
HEADING = "| setting | value |"  # the first thing that a monitor writes, by which its files are known
LEADING_EVENTS = 4  # the file's version, two marks of a restart, and that heading
LARGEST = torch.finfo(torch.float32).max  # event files hold float32


class _Monitor(abc.ABC):
    """Sees every outer iteration until it is closed. Under `torch.distributed`, only rank 0 shows anything."""

    def __init__(self, opt: ClosureOptimizer | Solver) -> None:
        if not isinstance(opt, ClosureOptimizer | Solver):
            raise TypeError(f"{type(self).__name__} needs an optimizer of torch_optten, not {type(opt).__name__}.")
        self._opt = opt
        self._handle = opt.register_iteration_hook(self._see)

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._handle.remove()

    def _see(self, record: Record) -> None:
        if isinstance(self._opt, Solver) or self._opt._ranks.is_first:
            self._show(record)

    @abc.abstractmethod
    def _show(self, record: Record) -> None: ...


class TensorBoardMonitor(_Monitor):
    """Writes a point for every outer iteration, to a folder, a URL or a `SummaryWriter`, which it leaves open.

    With a `radius`, here or in the optimizer, it also writes the bound on the gap.
    """

    def __init__(self, opt: ClosureOptimizer | Solver, log_dir_or_writer: Any, *, radius: float | None = None) -> None:
        self._writer: Any = log_dir_or_writer if hasattr(log_dir_or_writer, "add_scalar") else None
        self._log_dir = None
        if radius is not None and not 0 < radius < math.inf:
            raise ValueError(f"radius must be positive and finite, but it is {radius}.")
        if self._writer is None:
            if not isinstance(log_dir_or_writer, str | os.PathLike):
                raise TypeError(f"Give a folder or a SummaryWriter to log to, not {log_dir_or_writer!r}.")
            self._log_dir = os.fspath(log_dir_or_writer)
            if os.path.isfile(self._log_dir):
                raise NotADirectoryError(f"{self._log_dir} is a file. TensorBoard logs need a folder.")
            self._open = needed("torch.utils.tensorboard", "tensorboard").SummaryWriter
        self._radius, self._latest = radius, 0
        super().__init__(opt)

    def close(self) -> None:
        super().close()
        if self._log_dir is not None and self._writer is not None:
            self._writer.close()

    def _show(self, record: Record) -> None:
        solver = self._opt if isinstance(self._opt, Solver) else self._opt._solver
        assert solver.method is not None
        rewound = record.iteration <= self._latest  # an earlier state was loaded
        resumed = not self._latest and record.iteration > 1
        ours = self._log_dir is not None and (rewound or not self._latest) and _holds_only_monitors(self._log_dir)
        if self._writer is None:
            self._writer = self._open(self._log_dir)
        if ours and (rewound or resumed):
            self._discard_from(record.iteration)
        if not self._latest:
            self._begin(record, vars(solver.method.settings))
            if ours:  # a run has one layout, and the user may have their own
                self._writer.add_custom_scalars(LAYOUT)
        values = {tag: getattr(record, field) for tag, field in TAGS.items()} | {"work/seconds": solver.seconds}
        radius = self._radius or solver.method.settings.radius
        if radius is not None:
            values["convergence/gap_bound"] = solver.gap_bound(radius)
        for tag, value in values.items():
            if math.isfinite(value):
                self._writer.add_scalar(tag, min(max(value, -LARGEST), LARGEST), record.iteration)
        self._latest = record.iteration
        self._writer.flush()  # so that nothing is lost, however the run ends

    def _discard_from(self, iteration: int) -> None:
        """After a resume, points that an interrupted run wrote beyond its checkpoint give way. So would any others."""
        events = needed("tensorboard.compat.proto.event_pb2", "tensorboard")
        for _ in range(2):  # TensorBoard's Python loader ignores the first start that it sees in a folder
            start = events.Event(session_log=events.SessionLog(status=events.SessionLog.START))
            self._writer.file_writer.add_event(start, iteration)

    def _begin(self, record: Record, settings: dict[str, Any]) -> None:
        if isinstance(self._opt, ClosureOptimizer):
            group = self._opt.param_groups[0]
            settings = {"optimizer": type(self._opt).__name__} | {name: group.get(name) for name in self._opt.defaults}
        rows = [f"| {name} | {value} |" for name, value in settings.items()]
        self._writer.add_text("settings", "\n".join([HEADING, "|---|---|", *rows]), record.iteration)


class ProgressBar(_Monitor):
    """A tqdm bar of the outer iterations, with the loss and the gradient norm. Other keywords go to tqdm."""

    def __init__(self, opt: ClosureOptimizer | Solver, **tqdm_options: Any) -> None:
        self._tqdm, self._options = needed("tqdm.auto", "tqdm").tqdm, tqdm_options
        self._bar: Any = None
        super().__init__(opt)

    def close(self) -> None:
        super().close()
        if self._bar is not None:
            self._bar.close()

    def _show(self, record: Record) -> None:
        figures = {"loss": f"{record.loss:.10g}", "grad_norm": f"{record.grad_norm:.2e}"}
        if self._bar is None:
            self._bar = self._tqdm(**{"initial": record.iteration - 1, "postfix": figures} | self._options)
        self._bar.set_postfix(figures, refresh=False)
        self._bar.update()


def _holds_only_monitors(folder: str) -> bool:
    """Whether monitors wrote all its event files. An empty one may belong to a writer that is still open."""
    loaders = needed("tensorboard.backend.event_processing.event_file_loader", "tensorboard")
    files = needed("tensorboard.compat", "tensorboard").tf.io.gfile

    def is_ours(name: str) -> bool:
        events = loaders.RawEventFileLoader(f"{folder.rstrip('/')}/{os.path.basename(name)}").Load()
        return any(HEADING.encode() in event for event in itertools.islice(events, LEADING_EVENTS))

    return not files.exists(folder) or all(is_ours(name) for name in files.listdir(folder) if "tfevents" in name)


def needed(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the {package} package, which torch-optten's `monitor` extra installs."
        ) from error
