"""How servers work through their jobs."""

from abc import ABC, abstractmethod
from bisect import bisect_right, insort
from collections import deque
from heapq import heapify, heappop, heappush, heapreplace
from math import inf

from mecbo_sim._worlds.tasks.events import Clock, Job
from mecbo_sim._worlds.tasks.settings import Target

# A cold start also serves the tasks that follow, so a forecast charges the first with only this share of it.
COLD_START_SHARE = 0.1


class Server(ABC):
    def __init__(self, clock: Clock, target: Target) -> None:
        self.clock, self.target = clock, target
        self._coming: list[Job] = []

    def send(self, job: Job, arrival_s: float) -> None:
        self._coming.append(job)
        self.clock.at(arrival_s, self._arrive, job)

    def _arrive(self, job: Job) -> None:
        self._coming.remove(job)
        if job.deadline_s > self.clock.now:
            self.take(job)

    @abstractmethod
    def take(self, job: Job) -> None:
        """A job arrives now."""

    @abstractmethod
    def forecast(self) -> tuple[float, float]:
        """For one more job, after those on their way: how long until it starts, and what its work is multiplied by."""

    @abstractmethod
    def load(self) -> float:
        """The share of the workers that is busy, as a monitor would read it."""


class Queue(Server):
    """First come, first served, by several workers. One that was idle for over `keep_warm_s` starts cold."""

    def __init__(self, clock: Clock, target: Target) -> None:
        super().__init__(clock, target)
        self._free_at = [-inf] * target.workers  # in order

    def take(self, job: Job) -> None:
        worker, start, cold_s = self._next_worker(self._free_at)
        if start >= job.deadline_s:
            return
        end = start + cold_s + job.work_s
        del self._free_at[worker]
        insort(self._free_at, min(end, max(job.deadline_s, start + cold_s)))
        if job.done and end < job.deadline_s:
            job.done(end)

    def forecast(self) -> tuple[float, float]:
        free_at = self._free_at.copy()
        for job in self._coming:
            worker, start, cold_s = self._next_worker(free_at)
            del free_at[worker]
            insort(free_at, start + cold_s + job.work_s)
        _, start, cold_s = self._next_worker(free_at)
        return start - self.clock.now + COLD_START_SHARE * cold_s, 1.0

    def load(self) -> float:
        return 1 - bisect_right(self._free_at, self.clock.now) / self.target.workers

    def _next_worker(self, free_at: list[float]) -> tuple[int, float, float]:
        """The idle worker that was last in use, or else the first to come free; its start; and its cold start."""
        now, target = self.clock.now, self.target
        worker = max(bisect_right(free_at, now) - 1, 0)
        return worker, max(now, free_at[worker]), target.cold_start_s * (now - free_at[worker] > target.keep_warm_s)


class Sharing(Server):
    """Processor sharing: n jobs each run at min(1, workers / n) of full speed.

    Every job present gains service at one rate, so each ends when that running total reaches a mark of its own.
    """

    def __init__(self, clock: Clock, target: Target) -> None:
        super().__init__(clock, target)
        self._marks: list[tuple[float, int, Job]] = []
        self._served_s = self._served_at = 0.0
        self._changes = 0

    def take(self, job: Job) -> None:
        self._catch_up()
        heappush(self._marks, (self._served_s + job.work_s, self._changes, job))
        self.clock.at(job.deadline_s, self._drop, job)
        self._plan()

    def forecast(self) -> tuple[float, float]:
        return 0.0, max(1.0, (len(self._marks) + len(self._coming) + 1) / self.target.workers)

    def load(self) -> float:
        return min(1.0, len(self._marks) / self.target.workers)

    def _stretch(self) -> float:
        return max(1.0, len(self._marks) / self.target.workers)

    def _catch_up(self) -> None:
        self._served_s += (self.clock.now - self._served_at) / self._stretch()
        self._served_at = self.clock.now

    def _plan(self) -> None:
        self._changes += 1
        if self._marks:
            left_s = max(self._marks[0][0] - self._served_s, 0.0) * self._stretch()
            self.clock.at(self.clock.now + left_s, self._finish, self._changes)

    def _finish(self, changes: int) -> None:
        if changes == self._changes:  # or else it was planned anew
            self._catch_up()
            *_, job = heappop(self._marks)
            if job.done:
                job.done(self.clock.now)
            self._plan()

    def _drop(self, job: Job) -> None:
        if len(rest := [mark for mark in self._marks if mark[2] is not job]) < len(self._marks):
            self._catch_up()
            heapify(rest)
            self._marks = rest
            self._plan()


class Batching(Server):
    """A free worker takes the waiting jobs once they fill a batch, or the oldest has waited `batch_wait_s`.

    A batch of n takes its mean work, times 1 + `batch_growth`·(n − 1).
    """

    def __init__(self, clock: Clock, target: Target) -> None:
        super().__init__(clock, target)
        self._waiting: deque[tuple[float, Job]] = deque()  # each with the time from which it goes in any batch
        self._free_at = [0.0] * target.workers  # a heap

    def take(self, job: Job) -> None:
        due = self.clock.now + self.target.batch_wait_s
        self._waiting.append((due, job))
        self.clock.at(due, self._start)
        self._start()

    def forecast(self) -> tuple[float, float]:
        target, now = self.target, self.clock.now
        full, ahead = divmod(len(self._waiting) + len(self._coming), target.batch_size)
        start = max(self._free_at[0], self._waiting[0][0] if self._waiting else now + target.batch_wait_s, now)
        backlog_s = full * target.work_s * self._stretch(target.batch_size) / target.workers
        return start - now + backlog_s, self._stretch(min(ahead + 2, target.batch_size))

    def load(self) -> float:
        return sum(free_at > self.clock.now for free_at in self._free_at) / self.target.workers

    def _stretch(self, jobs: int) -> float:
        return 1 + self.target.batch_growth * (jobs - 1)

    def _start(self, _: object = None) -> None:
        now, waiting, size = self.clock.now, self._waiting, self.target.batch_size
        while waiting and self._free_at[0] <= now and (len(waiting) >= size or waiting[0][0] <= now):
            taken = [waiting.popleft()[1] for _ in range(min(size, len(waiting)))]
            if batch := [job for job in taken if job.deadline_s > now]:
                end = now + sum(job.work_s for job in batch) / len(batch) * self._stretch(len(batch))
                end = min(end, max(job.deadline_s for job in batch))
                heapreplace(self._free_at, end)
                self.clock.at(end, self._start)
                for job in batch:
                    if job.done and end < job.deadline_s:
                        job.done(end)


SERVERS: dict[str, type[Server]] = {"queue": Queue, "share": Sharing, "batch": Batching}


class TokenBucket:
    def __init__(self, rate_per_s: float, burst: int) -> None:
        self._rate_per_s, self._burst = rate_per_s, burst
        self._tokens, self._counted_at = float(burst), 0.0

    def tokens(self, now: float) -> float:
        return min(self._burst, self._tokens + (now - self._counted_at) * self._rate_per_s)

    def take(self, now: float) -> bool:
        if (tokens := self.tokens(now)) >= 1:
            self._tokens, self._counted_at = tokens - 1, now
        return tokens >= 1
