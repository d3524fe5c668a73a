"""Runs a whole scenario on this machine. It starts, watches and collects; it decides nothing."""

import math
import multiprocessing
import os
import resource
import secrets
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from msgspec.structs import replace

from peerwatt.node.config import Address
from peerwatt.node.local.worker import Finished, Job, Ports, work
from peerwatt.node.net.security import Access
from peerwatt.protocol.errors import PeerwattError, first_few
from peerwatt.protocol.progress import Progress
from peerwatt.scenarios.results.collect import collect
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario

AGENTS_PER_PROCESS = 100  # by default; with fewer a second core gains little
SPARE_FILES = 100
FILE_HEADROOM = 1.2  # processes get equal numbers of agents, but some agents need more files


class WorkerDiedError(PeerwattError):
    pass


@dataclass
class _WorkerHandle:
    names: list[str]
    runner: BaseProcess | threading.Thread


class Launch:
    """A context manager: leaving it stops every node and process."""

    def __init__(
        self, scenario: Scenario, processes: int | None = None, access: Access | None = None
    ) -> None:
        """`processes` is 0 for one per agent, or None to choose. `access` turns on HTTP."""
        _ = scenario.settings, scenario.neighbours  # fail early, and cache them for the workers
        if access is None:  # the launcher detects dead workers, so a busy node need not time out
            scenario.network = replace(scenario.network, timeout=3600.0)
        self.urls: dict[str, str] = {}
        self._scenario, self._access = scenario, access
        self._groups = _spread(scenario, processes, bool(access))
        self._workers: dict[Connection, _WorkerHandle] = {}

    def __enter__(self) -> "Launch":
        try:
            secret = secrets.token_bytes(32)
            for names in self._groups:
                self._start(Job(self._scenario, names, secret, self._access))
            book: dict[str, Address] = {}
            for ports in self._one_from_each(Ports):
                book |= ports.peer
                self.urls |= ports.urls
            for pipe in self._workers:
                with suppress(ConnectionError):  # the next read reports the dead worker
                    pipe.send(book)
        except BaseException:
            self.__exit__()
            raise
        self.urls = {name: self.urls[name] for name in self._scenario.owners if self._access}
        return self

    def __exit__(self, *_: object) -> None:
        for pipe, worker in self._workers.items():
            pipe.close()
            if isinstance(worker.runner, BaseProcess):
                worker.runner.kill()  # these nodes have no state file to save
        for worker in self._workers.values():
            worker.runner.join(5)

    def result(self, watch: Callable[[Progress], None] = lambda _: None) -> Result:
        parts: list[Finished] = list(self._one_from_each(Finished, watch))
        reports = {name: report for part in parts for name, report in part.reports.items()}
        seconds = max(part.ended for part in parts) - min(part.began for part in parts)
        return collect(self._scenario, reports, seconds, sum(part.bytes_sent for part in parts))

    def stay(self, warn: Callable[[str], None]) -> None:
        """Keep the nodes up until interrupted. The others plan on without a worker that dies."""
        while self._workers:
            try:
                self._receive()
            except WorkerDiedError as error:
                warn(str(error))
        raise WorkerDiedError("every worker has died")

    def _start(self, job: Job) -> None:
        ours, theirs = multiprocessing.Pipe()
        runner: BaseProcess | threading.Thread
        if len(self._groups) == 1:  # a thread has its own loop, so this works in a notebook too
            runner = threading.Thread(target=work, args=(job, theirs), daemon=True)
        else:  # forked workers share the launcher's imports
            inherited = [*self._workers, ours]
            runner = multiprocessing.get_context("fork").Process(
                target=_forked, args=(job, theirs, inherited), daemon=True
            )
        runner.start()
        self._workers[ours] = _WorkerHandle(job.names, runner)
        if isinstance(runner, BaseProcess):
            theirs.close()

    def _one_from_each(
        self, kind: type, watch: Callable[[Progress], None] = lambda _: None
    ) -> Iterator[Any]:
        expected = len(self._workers)
        while expected:
            message = self._receive()
            if isinstance(message, Progress):
                watch(message)
            elif isinstance(message, kind):
                expected -= 1
                yield message

    def _receive(self) -> object:
        pipe = wait(list(self._workers))[0]
        assert isinstance(pipe, Connection)
        try:
            message = pipe.recv()
        except (EOFError, OSError):
            pipe.close()
            raise WorkerDiedError(_obituary(self._workers.pop(pipe))) from None
        if isinstance(message, PeerwattError):
            raise message
        return message


def _forked(job: Job, pipe: Connection, inherited: list[Connection]) -> None:
    # Close the launcher's ends of the pipes, or the workers would get no EOF when it dies.
    for other in inherited:
        other.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    work(job, pipe)
    os._exit(0)  # without waiting for a solve that nobody needs


def _obituary(worker: _WorkerHandle) -> str:
    worker.runner.join(5)
    code = getattr(worker.runner, "exitcode", None) or 0
    how = (
        f"was killed by {signal.Signals(-code).name}" if code < 0 else f"died with exit code {code}"
    )
    return f"the worker of {first_few(worker.names)} {how}"


def _spread(scenario: Scenario, processes: int | None, http: bool) -> list[list[str]]:
    names, limit = list(scenario.owners), raise_file_limit()
    files = {name: 1 + 2 * http + len(scenario.neighbours[name]) for name in names}
    count = processes
    if count is None:
        count = min(math.ceil(len(names) / AGENTS_PER_PROCESS), os.cpu_count() or 1)
        count = max(
            count, math.ceil(FILE_HEADROOM * sum(files.values()) / max(limit - SPARE_FILES, 1))
        )
    count = min(count or len(names), len(names))
    groups = [names[start::count] for start in range(count)]
    needed = SPARE_FILES + max(3 * count, *(sum(files[name] for name in group) for group in groups))
    if needed > limit:
        raise PeerwattError(
            f"a process would need {needed} open files, but the limit is {limit}. Raise it with "
            "`ulimit -n`, leave --processes out so that it is chosen to fit, or use --simulate"
        )
    return groups


def raise_file_limit() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (2**20, 10240):  # macOS refuses more than the second
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, soft), hard))
            return max(wanted, soft)
    return soft
