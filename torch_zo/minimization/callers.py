"""Ways to get the function's values at some points: in turn, from an executor, or by asking."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, as_completed
from functools import partial
from typing import Any

from torch import Tensor

from .function import Answer, Function

# Takes the index of a point with its answer, or with None if its call began and gave none.
Report = Callable[[int, Answer | None], None]
Caller = Callable[[Sequence[Tensor], Report], None]


class Pending(Exception):
    """Ends a step that must wait for the losses at these points; the optimizer puts x back."""

    def __init__(self, points: Sequence[Tensor]) -> None:
        self.points = list(points)


def choose(function: Function, executor: Executor | None) -> Caller:
    """Return the caller for a function that we can call ourselves."""
    if executor is None:
        return partial(_in_turn, function)
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor()."
        )
    return partial(_together, executor, function)


def by_asking(points: Sequence[Tensor], report: Report) -> None:
    """Leaves the calls to whoever owns the loop."""
    raise Pending(points)


def _in_turn(function: Function, points: Sequence[Tensor], report: Report) -> None:
    """Call the function at one point after another."""
    for chunk in _chunks(function, points):
        answers = None
        try:
            answers = function([points[index] for index in chunk])
        finally:
            _deliver(report, chunk, answers)


def _together(
    executor: Executor, function: Function, points: Sequence[Tensor], report: Report
) -> None:
    """Submit all calls at once.

    If one raises, those under way are awaited, so that none is wasted.
    """
    jobs: dict[Any, range] = {}
    try:
        for chunk in _chunks(function, points):
            jobs[executor.submit(_job, function, [points[index] for index in chunk])] = chunk
        standard = all(isinstance(job, Future) for job in jobs)
        for job in as_completed([*jobs]) if standard else [*jobs]:
            answers = pickle.loads(job.result())
            _deliver(report, jobs.pop(job), answers)
    except BaseException as error:
        patient = isinstance(error, Exception)  # Ctrl-C waits for nothing.
        for job in sorted(
            (job for job in jobs if not job.cancel()), key=lambda job: not job.done()
        ):
            usable = (patient or job.done()) and job.exception() is None
            _deliver(report, jobs[job], pickle.loads(job.result()) if usable else None)
        raise


def _job(function: Function, points: list[Tensor]) -> bytes:
    """Call the function, and pickle its result.

    A process pool would send tensors through shared memory, which dies with its worker.
    """
    return pickle.dumps(function(points))


def _chunks(function: Function, points: Sequence[Tensor]) -> list[range]:
    indices, size = range(len(points)), function.chunk_size
    return [indices[at : at + size] for at in indices[::size]]


def _deliver(report: Report, chunk: range, answers: list[Answer] | None) -> None:
    for at, index in enumerate(chunk):
        report(index, None if answers is None else answers[at])
