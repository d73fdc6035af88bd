"""The wait that the controller's own tasks cause each other, computed and not learned.

Each target has one of a few disciplines: first come, first served with c workers, where tasks queue in the order of
their dispatch or of their arrival; processor sharing among c cores; or no contention. A device may also send one
upload at a time. A table holds the tasks in flight, and the finished ones that they may have waited for.
"""

import math

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.kalman import normal_cdf
from mecbo.tasks._thompson.covariates import LOAD
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints, Json

BY_DISPATCH, BY_ARRIVAL, SHARING, FREE = range(4)
_WORKERS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32)
DISCIPLINES = np.array(
    [(order, count) for order in (BY_ARRIVAL, BY_DISPATCH) for count in _WORKERS]
    + [(SHARING, count) for count in (1, 2, 3, 4, 6, 8, 16)]
    + [(FREE, 1)]
)

# A task's row. Times are in seconds. RADIO is how long after SENT its device's uplink is free of it.
# WHEN is the count of decisions.
SLOT, TARGET, DEVICE, STATE, SENT, END, LATENCY, UPLOAD, RADIO, ARRIVAL, WORK, SPREAD, DUE, WHEN, ACTIVITY = range(15)
ACTIVITIES = 4  # the covariates from `load` on, as they were at its dispatch
COLUMNS = ACTIVITY + ACTIVITIES
OPEN, OVERDUE, DONE, GONE = range(4)
# What a task would meet on a target.
GATE, STRETCH, BACKLOG, CROWDING, HOLDS, RADIO_RATE, DOUBT, BUSY = range(8)
Present = tuple[float, float, float, int, int]
"""The time, an answer's lag, the patience of `_counts`, the asking device, and the index of `local`."""

MOST_TRACKED = 1024
_RECENT = 128
_OVERTAKEN = 0.7  # of a task's delay: how much longer one ahead of it that is still open is taken to run
_FIRST_PATIENCE = 50.0


class Queues(Saved):
    saved = ("rows", "recent", "last_sent", "sent")

    def __init__(self, targets: int) -> None:
        self._table, self._count = np.zeros((MOST_TRACKED, COLUMNS)), 0
        self.recent = np.full((_RECENT, 3), -1.0)
        """The time, target and device of the latest dispatches, as a ring."""
        self.last_sent = np.full(targets, -np.inf)
        self.sent = 0

    @property
    def rows(self) -> Floats:
        return self._table[: self._count]

    @rows.setter
    def rows(self, rows: Floats) -> None:
        self._table[: len(rows)], self._count = rows, len(rows)

    @property
    def is_full(self) -> bool:
        return self._count == MOST_TRACKED

    def clear(self) -> None:
        self._count, self.recent[:], self.last_sent[:] = 0, -1, -np.inf

    def rescale(self, factor: float) -> None:
        """The unit of delay has changed, and with it what was expected of the open tasks."""
        rows = self.rows
        rows[:, [LATENCY, UPLOAD, ARRIVAL, WORK]] *= factor
        rows[:, DUE] = _FIRST_PATIENCE * (rows[:, ARRIVAL] + rows[:, WORK])
        rows[:, END] = np.where(rows[:, STATE] == DONE, rows[:, END], rows[:, SENT] + rows[:, ARRIVAL] + rows[:, WORK])

    def carry_over(self, old_targets: Ints) -> None:
        new = np.full(len(self.last_sent) + 1, -1)
        new[old_targets[old_targets >= 0]] = np.flatnonzero(old_targets >= 0)
        self.rows[:, TARGET], self.recent[:, 1] = (
            new[self.rows[:, TARGET].astype(int)],
            new[self.recent[:, 1].astype(int)],
        )
        self.rows = self.rows[self.rows[:, TARGET] >= 0]
        self.last_sent = np.append(self.last_sent, -np.inf)[old_targets]

    def describe(self, covariates: Floats, present: Present, unit: float) -> Floats:
        """Fill in each target's `load`, `burst` and `idle`. Returns the rates of dispatch: to each, then by radio."""
        return _describe(self.rows, self.recent, self.last_sent, covariates, present, unit)

    def add(self, row: tuple[float, ...], covariates: Floats) -> list[list[float]]:
        """Note a dispatch, given its row up to `WHEN`. Returns the target and `WHEN` of each task now overdue."""
        ring = self.recent, self.sent % _RECENT
        self._count, overdue = _add(self._table, self._count, *ring, self.last_sent, np.array(row), covariates)
        self.sent += 1
        return self._table[overdue][:, [TARGET, WHEN]].tolist() if len(overdue) else []

    def close(self, index: int, target: int) -> list[float]:
        """A task has been answered from this target. Returns its row as it was."""
        row = self._table[index].tolist()
        self._table[index, STATE], self._table[index, TARGET] = GONE, target
        return row

    def finish(self, index: int, delay: float, radio: float, by: float) -> None:
        """A closed task ran, and ended at the latest `by` then."""
        row = self._table[index]
        sent = row.item(SENT)
        row[STATE], row[RADIO], row[END] = DONE, radio, min(sent + delay, max(by, sent))
        row[ARRIVAL] = min(row.item(ARRIVAL), 0.9 * delay)

    def find(self, slot: int) -> int:
        """A task's row, or −1 if it has left the table."""
        return _find(self.rows, float(slot))


def met_nothing() -> Floats:
    """As `look_back`, for a task of which nothing is known."""
    met = np.zeros((len(DISCIPLINES), 3))
    met[:, STRETCH] = 1
    return met


def describe_discipline(index: int) -> Json:
    order, count = DISCIPLINES[index].tolist()
    return (
        {"discipline": "none"}
        if order == FREE
        else {"discipline": "shared" if order == SHARING else "queue", "workers": count}
    )


@kernel
def _find(rows: Floats, slot: float) -> int:
    for i in range(len(rows) - 1, -1, -1):
        if rows[i, SLOT] == slot:
            return i
    return -1


@kernel
def _add(
    table: Floats, count: int, recent: Floats, turn: int, last_sent: Floats, row: Floats, covariates: Floats
) -> tuple[int, Ints]:
    count, overdue = _tidy(table[:count], row[SENT], len(last_sent))
    for column in range(COLUMNS):
        table[count, column] = (
            row[column] if column < ACTIVITY else covariates[int(row[TARGET]), column - ACTIVITY + LOAD]
        )
    recent[turn, 0], recent[turn, 1], recent[turn, 2] = row[SENT], row[TARGET], row[DEVICE]
    last_sent[int(row[TARGET])] = row[SENT]
    return count + 1, overdue


@kernel
def _tidy(rows: Floats, now: float, targets: int) -> tuple[int, Ints]:
    """Drop the tasks that no open or later one can have waited for, leave room for one more, and mark the overdue."""
    oldest, oldest_of_all = np.full(targets, now), now
    for row in rows:
        if row[STATE] <= OVERDUE:
            oldest[int(row[TARGET])], oldest_of_all = (
                min(oldest[int(row[TARGET])], row[SENT]),
                min(oldest_of_all, row[SENT]),
            )
    kept, overdue, found = 0, np.empty(len(rows), np.intp), 0
    for i in range(len(rows) == MOST_TRACKED, len(rows)):
        horizon = oldest_of_all if i >= len(rows) - _RECENT else oldest[int(rows[i, TARGET])]
        if rows[i, STATE] <= OVERDUE or (rows[i, STATE] == DONE and rows[i, END] > horizon):
            if kept < i:
                for column in range(COLUMNS):
                    rows[kept, column] = rows[i, column]
            if rows[kept, STATE] == OPEN and now > rows[kept, SENT] + rows[kept, DUE]:
                rows[kept, STATE], overdue[found] = OVERDUE, kept
                found += 1
            kept += 1
    return kept, overdue[:found]


@kernel
def _counts(row: Floats, now: float, patience: float) -> bool:
    """Whether a task holds, or held, a place. One that is silent for `patience` times its due is taken for lost."""
    return row[STATE] == DONE or (row[STATE] != GONE and now - row[SENT] <= patience * row[DUE])


@kernel
def _describe(
    rows: Floats, recent: Floats, last_sent: Floats, covariates: Floats, present: Present, unit: float
) -> Floats:
    now, _, patience, device, local = present
    targets, first = len(last_sent), now
    load, burst, rates = np.zeros(targets), np.zeros(targets), np.zeros(targets + 1)
    for row in rows:
        running = row[END] > now if row[STATE] == DONE else _counts(row, now, patience)
        load[int(row[TARGET])] += running and (row[TARGET] != local or row[DEVICE] == device)
    for i in range(len(recent)):
        n = int(recent[i, 1])
        if n >= 0:
            first = min(first, recent[i, 0])
            if n != local or recent[i, 2] == device:
                rates[n] += 1
                burst[n] += 1 / (1 + ((now - recent[i, 0]) / (4 * unit)) ** 2)
            rates[targets] += n != local and recent[i, 2] == device
    for n in range(targets):
        idle = 0.0 if n == local or load[n] else min(math.log1p((now - last_sent[n]) / (2 * unit)), 3.0) / 3
        covariates[n, LOAD], covariates[n, LOAD + 1] = math.log1p(load[n]), math.log1p(burst[n])
        covariates[n, LOAD + 2], covariates[n, LOAD + 3] = idle, idle * idle * (3 - 2 * idle) - idle
    for n in range(targets + 1):
        rates[n] /= now - first + unit
    return rates


@kernel
def _expected_end(start: float, row: Floats, known_until: float) -> float:
    """For lognormal work W, of which e has passed: E[W | W > e] = E[W]·Φ(σ − z)/Φ(−z), z = (log e − μ)/σ."""
    work, spread, passed = row[WORK], row[SPREAD], known_until - start
    if passed <= 0.3 * work or work <= 0:
        return max(start + work, known_until)
    z = min(math.log(passed / work) / spread + spread / 2, 3.0)
    return start + max(work * normal_cdf(spread - z) / normal_cdf(-z), passed * (1 + spread / 2))


@kernel
def _hold(free: Floats, until: float) -> None:
    """Give a task that ends at `until` to the worker that is free first. `free` stays in rising order."""
    if until > free[0]:
        i = 1
        while i < len(free) and free[i] < until:
            free[i - 1] = free[i]
            i += 1
        free[i - 1] = until


@kernel
def _backlog(rows: Floats, now: float, device: int, local: int, patience: float) -> float:
    """The time until a device's earlier uploads are sent, by Lindley's recursion."""
    free = -math.inf
    for row in rows:
        if row[DEVICE] == device and row[TARGET] != local and _counts(row, now, patience):
            free = row[SENT] + row[RADIO] if row[STATE] == DONE else max(free, row[SENT]) + row[UPLOAD]
    return max(free - now, 0.0)


@kernel
def _weigh(evidence: Floats, running: int, luck: float) -> tuple[int, float, float]:
    """The discipline at the quantile `luck` of their posterior, and the queue's risk.

    With c workers and k tasks in flight, a new one waits x = (k + 1 − c)⁺/c tasks' time. The risk is sd(x) and
    min(E x, 1). Uncharged, a draw of "no contention" herds tasks onto one target while others idle, and a worker that
    is forecast to be free just in time seems as good as an idle one.
    """
    weights, total, mean, square = np.empty(len(evidence)), 0.0, 0.0, 0.0
    for h in range(len(evidence)):
        weights[h], workers = math.exp(evidence[h]), DISCIPLINES[h, 1]
        x = 0.0 if DISCIPLINES[h, 0] == FREE else max(running + 1 - workers, 0.0) / workers
        total, mean, square = total + weights[h], mean + weights[h] * x, square + weights[h] * x * x
    drawn, below = 0, weights[0]
    while below < luck * total and drawn < len(evidence) - 1:
        drawn += 1
        below += weights[drawn]
    return drawn, math.sqrt(max(square / total - (mean / total) ** 2, 0.0)), min(mean / total, 1.0)


@kernel
def _shares_place(row: Floats, target: int, present: Present) -> bool:
    now, _, patience, device, local = present
    return row[TARGET] == target and (target != local or row[DEVICE] == device) and _counts(row, now, patience)


@kernel
def _gate(rows: Floats, present: Present, target: int, discipline: int, arrival: float) -> float:
    """The time until a worker is free for a task that takes `arrival` to get there.

    The tasks in flight are run through the recursion of Kiefer and Wolfowitz (1955). An answer takes `lag` to come, so
    silence tells nothing after now − lag.
    """
    (now, lag, _, _, _), (kind, workers) = present, DISCIPLINES[discipline]
    order, ahead = np.empty(len(rows), np.intp), 0
    for i in range(len(rows)):
        if _shares_place(rows[i], target, present):
            place, arrives = ahead, rows[i, SENT] + rows[i, ARRIVAL]
            if kind == BY_ARRIVAL:
                if rows[i, STATE] != DONE and arrives > now + arrival:
                    continue
                while place and rows[order[place - 1], SENT] + rows[order[place - 1], ARRIVAL] > arrives:
                    order[place] = order[place - 1]
                    place -= 1
            order[place] = i
            ahead += 1
    if ahead < workers:
        return 0.0
    free = np.full(workers, -math.inf)
    for i in order[:ahead]:
        start = max(rows[i, SENT] + rows[i, ARRIVAL], free[0])
        _hold(free, rows[i, END] if rows[i, STATE] == DONE else _expected_end(start, rows[i], now - lag))
    return max(free[0] - now, 0.0)


@kernel
def _running(rows: Floats, present: Present, target: int) -> int:
    running = 0
    for row in rows:
        running += row[STATE] != DONE and _shares_place(row, target, present)
    return running


@kernel
def _meet(
    rows: Floats, present: Present, target: int, discipline: int, transfer: float, running: int, wait: Floats
) -> None:
    """Fill in GATE, STRETCH, which multiplies the work, and HOLDS: whether a task holds its worker during transfer."""
    (kind, workers), wait[STRETCH] = DISCIPLINES[discipline], 1.0
    if kind == SHARING:
        wait[STRETCH] = max((1 + 0.8 * running) / workers, 1.0)
    elif kind != FREE:
        wait[GATE], wait[HOLDS] = (
            _gate(rows, present, target, discipline, transfer + wait[BACKLOG]),
            kind == BY_DISPATCH,
        )


@kernel
def likeliest_wait(
    rows: Floats, present: Present, evidence: Floats, shares_radio: bool, target: int, transfer: float
) -> Floats:
    """What a task that is sent to one target will meet, under its likeliest discipline."""
    (now, _, patience, device, local), wait = present, np.zeros(8)
    wait[BACKLOG] = _backlog(rows, now, device, local, patience) if shares_radio and target != local else 0.0
    _meet(rows, present, target, evidence[target].argmax(), transfer, _running(rows, present, target), wait)
    return wait


@kernel
def look_ahead(
    rows: Floats,
    present: Present,
    evidence: Floats,
    shares_radio: bool,
    luck: Floats,
    transfers: Floats,
    rates: Floats,
    stall: float,
    timeout: float,
) -> Floats:
    """What a task sent now would meet (2, T, 8), under the likeliest discipline and under one drawn by uniform `luck`.

    `transfers` (T,) is its own time to arrive. CROWDING is the rate at which later tasks would queue behind it, and
    DOUBT and BUSY are the risk of `_weigh`. A target stalled for s is taken to stay so for `stall`·s more.
    """
    (now, _, patience, device, local), waits = present, np.zeros((2, len(evidence), 8))
    backlog = _backlog(rows, now, device, local, patience) if shares_radio else 0.0
    for n in range(len(evidence)):
        running = _running(rows, present, n)
        drawn, doubt, busy = _weigh(evidence[n], running, luck[n])
        stalled = 0.0 if n == local else _stalled(rows, n, now, timeout)
        for view in range(2):
            discipline, wait = drawn if view else evidence[n].argmax(), waits[view, n]
            wait[DOUBT], wait[BUSY] = doubt, busy
            if n != local and shares_radio:
                wait[BACKLOG], wait[RADIO_RATE] = backlog, rates[-1]
            _meet(rows, present, n, discipline, transfers[n], running, wait)
            wait[GATE] += stall * stalled
            kind, workers = DISCIPLINES[discipline]
            wait[CROWDING] = (kind != FREE) * rates[n] / workers * min((running + 1) / workers, 1.0) ** 2
    return waits


@kernel
def _stalled(rows: Floats, target: int, now: float, timeout: float) -> float:
    """For how long a target has held an overdue task and finished none.

    The tasks that it holds already probe it, so another would only wait with them.
    """
    since, last_end = math.inf, -math.inf
    for row in rows:
        if row[TARGET] == target:
            if row[STATE] == DONE:
                last_end = max(last_end, row[END])
            elif row[STATE] == OVERDUE and now - row[SENT] < min(timeout, _FIRST_PATIENCE * row[DUE]):
                since = min(since, row[SENT])
    return now - since if last_end <= since < now else 0.0


@kernel
def look_back(rows: Floats, index: int, delay: float, heard: float, patience: float, local: int) -> Floats:
    """What the task in row `index`, which took `delay`, met under each discipline (H, 3): GATE, STRETCH, BACKLOG.

    The others' real ends are used. One that is still open ends after `heard`. With c workers, the gate is the c-th
    latest end among the tasks ahead. Under sharing, 1/STRETCH is the mean of min(1, c/n(t)) over the task's stay.
    """
    own, end, samples = rows[index], rows[index, SENT] + delay, 8
    sent, arrived = own[SENT], min(own[SENT] + own[ARRIVAL], 0.1 * own[SENT] + 0.9 * end)
    present = heard, 0.0, patience, int(own[DEVICE]), local
    ends, company = np.full((2, _WORKERS[-1]), -math.inf), np.ones(samples)
    for i in range(len(rows)):
        row = rows[i]
        if i != index and _shares_place(row, int(own[TARGET]), present):
            arrives, until = row[SENT] + row[ARRIVAL], row[END] if row[STATE] == DONE else max(row[END], heard)
            # Taken to end just now, an overtaken task would seem to explain this one's delay exactly.
            holds = until if row[STATE] == DONE else max(until, heard + _OVERTAKEN * (end - sent))
            if i < index:
                _hold(ends[BY_DISPATCH], holds)
            if arrives < arrived:
                _hold(ends[BY_ARRIVAL], holds)
            for k in range(samples):
                company[k] += arrives <= arrived + (end - arrived) * (k + 0.5) / samples <= until
    met = np.zeros((len(DISCIPLINES), 3))
    backlog = _backlog(rows[:index], sent, int(own[DEVICE]), local, patience) if own[TARGET] != local else 0.0
    for h in range(len(DISCIPLINES)):
        kind, workers = DISCIPLINES[h, 0], DISCIPLINES[h, 1]
        met[h, STRETCH], met[h, BACKLOG] = 1.0, backlog
        if kind == SHARING:
            pace = 0.0
            for count in company:
                pace += min(workers / count, 1.0)
            met[h, STRETCH] = samples / pace
        elif kind != FREE:
            met[h, GATE] = max(ends[kind, -workers] - sent, 0.0)
    return met
