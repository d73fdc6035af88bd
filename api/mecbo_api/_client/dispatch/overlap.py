"""A controller's problem may be changed while the program runs, and the program can only use what it knows."""

from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo_api._client.outbox import log


class Overlap:
    """What the program's problem has in common with the controller's, which holds. `name` is the controller's."""

    def __init__(self, problem: TasksProblem, name: str) -> None:
        self._name = name
        self._ours = self._theirs = problem.model_dump(exclude_unset=True)
        self._foreign: list[str] = []
        self.missing: set[str] = set()
        """The program's targets that the controller lacks."""

    def follow(self, definition: Json) -> None:
        if definition == self._theirs:
            return
        ours, theirs = _targets(self._ours), _targets(definition)
        self._theirs, self._foreign, self.missing = definition, sorted(theirs - ours), ours - theirs
        knobs = self._ours.get("knobs", {}).keys() ^ definition.get("knobs", {}).keys()
        if unshared := ", ".join(map(repr, [*sorted(ours ^ theirs), *sorted(knobs)])):
            log.warning("%s: only the program or only the controller has %s; left unused.", self._name, unshared)
        if parts := [part for part, value in self._ours.items() if part != "targets" and definition.get(part) != value]:
            log.warning("%s: the controller's own problem holds, which differs in %s.", self._name, ", ".join(parts))

    def narrow(self, context: Json) -> Json:
        """The context with no target that the controller lacks, and with those that the program lacks ruled out."""
        if not (self._foreign or self.missing):
            return context
        closed = [name for name in context.get("unavailable", ()) if name not in self.missing]
        narrowed = context | {"unavailable": closed + self._foreign}
        if isinstance(known := context.get("targets"), dict):
            narrowed["targets"] = {name: each for name, each in known.items() if name not in self.missing}
        return narrowed

    def feedback(self, feedback: Json, instead: Json | None, suggested: Json) -> Json:
        """With what the local rule did `instead` of the suggestion, as far as the controller knows of such things."""
        if instead is None or instead == suggested or "failed" in feedback:
            return feedback
        if (target := instead["target"]) in self.missing:
            return {"failed": True}
        there = {
            name for name, knob in self._theirs.get("knobs", {}).items() if target in (knob.get("targets") or [target])
        }
        knobs = {name: value for name, value in instead["knobs"].items() if name in there}
        return feedback | {"applied": {"target": target, "knobs": knobs}}


def _targets(definition: Json) -> set[str]:
    return {each["id"] if isinstance(each, dict) else each for each in definition["targets"]}
