"""Online learners for mobile edge computing.

The names in `__all__` are public. Every module whose name starts with an underscore is private.
"""

from mecbo._controller import Controller, Options
from mecbo._errors import InvalidInput, MissingExtra
from mecbo._learner import Answer, Learner
from mecbo._records import Observation, Proposal, Suggestion

__all__ = [
    "Answer",
    "Controller",
    "InvalidInput",
    "Learner",
    "MissingExtra",
    "Observation",
    "Options",
    "Proposal",
    "Suggestion",
]
