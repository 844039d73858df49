"""Running each row in processes of its own, so that a crash or a hang costs only that row.

A *task* is a generator function with two stages. It yields once when it has compiled and checked
its work, and again when it has timed it. First stages run side by side. Every other process is
suspended during a second stage, so that it has the machine to itself.
"""

import contextlib
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Any

Task = Callable[[Callable[[], float]], Iterator[dict[str, Any]]]
"""It is given a clock, which stands still while its process is suspended."""

_SPAWN = multiprocessing.get_context("spawn")  # A forked process cannot use JAX.


class _Worker:
    """The process of one task. ``found`` gathers what it yields, or an ``"error"``."""

    def __init__(self, task: Task, limit: float) -> None:
        self.found: dict[str, Any] = {}
        self._limit = limit
        self._suspended = _SPAWN.RawValue("d")  # In seconds, so far.
        self._pipe, far_end = _SPAWN.Pipe()
        arguments = task, far_end, self._suspended
        self._process = _SPAWN.Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        far_end.close()
        self._started = time.monotonic()

    def is_ready(self) -> bool:
        """Whether the first stage has ended, in any way."""
        is_late = time.monotonic() - self._suspended.value > self._started + self._limit
        if not self.found and (is_late or self._pipe.poll()):
            self._receive(0)
        return bool(self.found)

    def finish(self) -> None:
        """Run the second stage, and end the process."""
        if "error" not in self.found:
            with contextlib.suppress(BrokenPipeError):  # It has died, which is reported next.
                self._pipe.send(None)
            self._receive(self._limit / 4)
        self.end()

    def end(self) -> None:
        """Let the process clean up if it can, and else kill it."""
        self._pipe.close()
        self._process.join(2)
        self._process.kill()
        self._process.join()

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        start = time.monotonic()
        self._signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._suspended.value += time.monotonic() - start
            self._signal(signal.SIGCONT)

    def _signal(self, number: int) -> None:
        if self._process.is_alive():
            os.kill(self._process.pid, number)

    def _receive(self, patience: float) -> None:
        try:
            has_answered = self._pipe.poll(patience)
            self.found |= self._pipe.recv() if has_answered else {"error": "it ran out of time"}
        except (EOFError, ConnectionError):
            self._process.join()
            self.found["error"] = f"its process died with status {self._process.exitcode}"
        if "error" in self.found:
            self.end()


def _serve(task: Task, pipe: Connection, suspended: Any) -> None:
    try:
        for found in task(lambda: time.monotonic() - suspended.value):
            pipe.send(found)
            pipe.recv()
    except EOFError:  # The parent wants no more.
        pass
    except Exception as error:
        traceback.print_exc()
        pipe.send({"error": repr(error)[:200]})


def run(
    rows: Mapping[str, Sequence[Task]], at_once: int, limit: float
) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Yield each row's name and what its tasks found, as soon as the row ends.

    Args:
        rows: The tasks of each row.
        at_once: The most rows in progress.
        limit: The seconds allowed for a first stage. A second stage gets a quarter of that.
    """
    waiting = list(rows)
    running: dict[str, list[_Worker]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                name = waiting.pop(0)
                running[name] = [_Worker(task, limit) for task in rows[name]]
            ready = [name for name in running if all([w.is_ready() for w in running[name]])]
            for name in ready:
                with contextlib.ExitStack() as stack:
                    for other in running.keys() - {name}:
                        for worker in running[other]:
                            stack.enter_context(worker.suspended())
                    for worker in running[name]:
                        worker.finish()
                yield name, [worker.found for worker in running.pop(name)]
            time.sleep(0.05)
    finally:
        for workers in running.values():
            for worker in workers:
                worker.end()
