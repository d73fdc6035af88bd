"""A decision for each task as it arrives: its target, and the values of the caller's own knobs."""

from mecbo.tasks._controller import TasksController
from mecbo.tasks._definition import Budget, Knob, Target
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._space import TaskSpace

__all__ = ["Budget", "Knob", "Target", "TaskSpace", "TasksController", "TasksProblem"]
