"""Online learners for mobile edge computing.

`Learner` runs a controller in a Python program. The other names are what a new controller is written with.
A module's public names are those in its `__all__`; a path with a leading underscore is private.
"""

from mecbo._core.controller import Controller, Options
from mecbo._core.errors import InvalidInput, MissingExtra
from mecbo._core.problem import Problem
from mecbo._core.records import Alert, Observation, Proposal, Reasons, Suggestion
from mecbo._evaluation.estimate import evaluate
from mecbo._learner import Answer, Learner

__all__ = [
    "Alert",
    "Answer",
    "Controller",
    "InvalidInput",
    "Learner",
    "MissingExtra",
    "Observation",
    "Options",
    "Problem",
    "Proposal",
    "Reasons",
    "Suggestion",
    "evaluate",
]
