"""The ask/tell loop for a Python program that needs no server."""

import logging
import os
import threading
import time
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from mecbo._core.controller import PENDING_WINDOW
from mecbo._core.errors import InvalidInput
from mecbo._core.problem import Problem
from mecbo._core.records import Suggestion
from mecbo._core.state import read_file, write_file
from mecbo._core.validation import LAST_SLOT, Seed, Slot, parse, plain
from mecbo.hosting import Supervisor, build_controller, explain, read_controller, read_problem
from mecbo.typing import Json


@dataclass(eq=False)
class _Ticket:
    """What a learner needs to credit feedback. It lives as long as the caller holds the answer."""

    suggestion: Suggestion
    problem: Problem
    feedback: Json | None = None


class Answer:
    """One slot's `decision`, its `slot`, and the `prediction` of its cost if the controller makes one.

    `holdout` is true if the decision is the baseline's, in a block of the problem's holdout.
    """

    def __init__(self, ticket: _Ticket) -> None:
        self._ticket = ticket
        self.slot: int = ticket.suggestion.slot
        # Copies, so that a caller who edits them does not rewrite what was suggested.
        self.decision: Json = plain(ticket.suggestion.decision)
        self.prediction: Json | None = plain(ticket.suggestion.prediction)
        self.holdout: bool = "holdout" in (ticket.suggestion.notes or ())

    def __repr__(self) -> str:
        return f"Answer(slot={self.slot}, decision={self.decision})"


class Learner:
    """One controller on one problem, in memory. Any number of threads may share it.

    It takes the JSON shapes that the service takes, and for the same seed and calls makes the same decisions.

    >>> learner = Learner({"kind": "tasks", "targets": ["near", "far"]}, "round-robin")
    >>> answer = learner.suggest({"size": 81234})
    >>> answer.decision
    {'target': 'near', 'knobs': {}}
    >>> learner.observe(answer, metrics={"delay_s": 0.21})
    """

    def __init__(self, problem: Json, controller: Json | str | None = None, *, seed: int = 0) -> None:
        definition = read_problem(plain(problem))
        given = {"kind": controller} if isinstance(controller, str) else plain(controller)
        self._settings = read_controller(given, definition.kind)
        self._controller = build_controller(definition, self._settings, parse(Seed, plain(seed), "seed"))
        self._supervisor = Supervisor(self._controller)
        self._lock = threading.Lock()
        self._next_slot = self._suggestions = 0
        self._recent: deque[_Ticket] = deque(maxlen=PENDING_WINDOW)
        self._issued: WeakValueDictionary[int, _Ticket] = WeakValueDictionary()
        self._loaded: dict[int, _Ticket] = {}  # open when the file was saved
        self._logged: set[str] = set()

    @property
    def problem(self) -> Json:
        """The current definition."""
        with self._lock:
            return self._controller.problem.model_dump(exclude_unset=True)

    @property
    def controls(self) -> list[Json]:
        """Those in force, oldest first."""
        with self._lock:
            return self._supervisor.controls(time.time())

    def suggest(self, context: Json | None = None, *, slot: int | None = None) -> Answer:
        """Decide the next slot, or a later `slot` if time has passed."""
        with self._lock:
            supervisor = self._supervisor
            now: int = self._next_slot if slot is None else parse(Slot, plain(slot), "slot")
            if now < self._next_slot:
                raise InvalidInput("slot", f"must be at least {self._next_slot}, the next free slot, not {now}")
            if now > LAST_SLOT:
                raise InvalidInput("slot", f"must be at most {LAST_SLOT}, and that one is used")
            problem, now_s = supervisor.problem, time.time()
            checked = problem.stamp(problem.read_context(plain(context)), now_s)
            pending = [ticket.suggestion for ticket in self._recent if ticket.feedback is None]
            ticket = _Ticket(supervisor.decide(now, checked, pending, number=self._suggestions, now_s=now_s), problem)
            if supervisor.follows_suggestions:
                supervisor.follow(ticket.suggestion)
            else:
                self._recent.append(ticket)
            self._issued[now] = ticket
            self._next_slot, self._suggestions = now + 1, self._suggestions + 1
        return Answer(ticket)

    def observe(self, answer: Answer, *, failed: bool = False, **feedback: Any) -> None:
        """Learn from an answer's feedback, in any order. `failed` closes one that gave no measurement."""
        if failed and feedback:
            raise InvalidInput("failed", f"stands in place of feedback, so {next(iter(feedback))} must be left out")
        with self._lock:
            ticket = self._ticket_of(answer)
            observation = None if failed else ticket.problem.read_feedback(plain(feedback), ticket.suggestion)
            outcome = {"failed": True} if observation is None else observation.feedback
            if ticket.feedback is not None:
                if outcome != ticket.feedback:
                    raise InvalidInput("answer", f"slot {answer.slot} was already observed, with other feedback")
                return
            if observation is None:
                self._supervisor.observe_failure(ticket.suggestion)
            else:
                self._supervisor.check_observation(observation)
                self._supervisor.observe(observation)
            ticket.feedback = outcome

    def change_problem(self, problem: Json) -> None:
        """Move to a changed problem of the same kind, keeping what was learned about the parts that stay."""
        definition = read_problem(plain(problem))
        with self._lock:
            self._controller.problem.check_change(definition)
            self._supervisor.check_problem(definition, time.time())
            self._supervisor.change(definition)

    def learn_log(self, data: bytes, *, columns: Json | None = None, aliases: Json | None = None) -> int:
        """Learn from the bytes of a log file. Returns how many of its slots were new.

        `columns` gives the file's title for a field, and `aliases` the problem's name for one in the file.
        How it was read goes to the logger `mecbo`, as a warning if a column was passed over.
        """
        with self._lock:
            log = self._controller.problem.read_log(data, columns, aliases)
            level = logging.WARNING if log.reading.passed_over else logging.INFO
            logging.getLogger("mecbo").log(level, "log: %s", log.reading)
            fresh = [row for row in log if row.fingerprint not in self._logged]
            observations = [row.observation(self._next_slot) for row in fresh]
            for observation in observations:
                self._supervisor.check_observation(observation)
            for observation in observations:
                self._supervisor.observe(observation)
            self._logged.update(row.fingerprint for row in fresh)
        return len(fresh)

    def status(self) -> Json:
        """What has been learned, as in the `learned` field of a deployment."""
        with self._lock:
            return self._supervisor.status()

    def control(self, action: str, **fields: Any) -> list[Json]:
        """Drain, restore, pin, unpin, pause or resume; see `mecbo.hosting.Control`. Returns the controls in force.

        >>> learner = Learner({"kind": "tasks", "targets": ["near", "far"]}, "round-robin")
        >>> _ = learner.control("drain", target="near", expires_in_s=600)
        >>> learner.suggest().decision["target"]
        'far'
        """
        with self._lock:
            now_s = time.time()
            self._supervisor.control(self._supervisor.read_control(plain({"action": action, **fields}), now_s))
            return self._supervisor.controls(now_s)

    def explain(self, answer: Answer) -> Json:
        """Why that decision was made: each option's predicted cost, and what ruled others out."""
        with self._lock:
            ticket = self._ticket_of(answer)
            return plain(explain(ticket.problem, self._settings["kind"], ticket.suggestion))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that was learned to a file that later releases open. A crash leaves the earlier file whole."""
        write_file(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The learner that was saved. It decides as that one would have, and takes feedback for its open answers."""
        saved, learner = read_file(path), cls.__new__(cls)
        try:
            learner.__setstate__(saved)
        except InvalidInput:
            raise
        except ValueError as error:
            raise InvalidInput(os.fspath(path), str(error)) from error
        return learner

    def __getstate__(self) -> Json:
        with self._lock:
            controller = self._controller
            # Those that came from a file stay only while they are recent, or they would pile up over restarts.
            held = {ticket.suggestion.slot: ticket for ticket in (*self._issued.values(), *self._recent)}
            tickets = [ticket for ticket in held.values() if ticket.feedback is None]
            problems = {id(each): each for each in (controller.problem, *(ticket.problem for ticket in tickets))}
            return {
                "problems": [each.model_dump(exclude_unset=True) for each in problems.values()],
                "controller": self._settings,
                "seed": controller.seed,
                "next_slot": self._next_slot,
                "suggestions": self._suggestions,
                "open": [[list(problems).index(id(each.problem)), asdict(each.suggestion)] for each in tickets],
                "recent": [ticket.suggestion.slot for ticket in self._recent],
                "logged": sorted(self._logged),
                "state": np.frombuffer(self._supervisor.save(), np.uint8),
            }

    def __setstate__(self, saved: Json) -> None:
        Learner.__init__(self, saved["problems"][0], saved["controller"], seed=saved["seed"])
        self._supervisor.load(saved["state"].tobytes())
        problems = [self._controller.problem, *map(read_problem, saved["problems"][1:])]
        self._loaded = {each["slot"]: _Ticket(Suggestion(**each), problems[n]) for n, each in saved["open"]}
        for slot in saved["recent"]:  # an answered one only holds its place in the window
            self._recent.append(self._loaded.get(slot) or _Ticket(Suggestion(slot, {}, {}), problems[0], {}))
        self._next_slot, self._logged = saved["next_slot"], set(saved["logged"])
        self._suggestions = saved["suggestions"]

    def _ticket_of(self, answer: Answer) -> _Ticket:
        if self._issued.get(answer.slot) is answer._ticket:
            return answer._ticket
        ticket = self._loaded.get(answer.slot)
        if ticket is None or ticket.suggestion != answer._ticket.suggestion:
            raise InvalidInput("answer", "comes from another learner")
        return ticket
