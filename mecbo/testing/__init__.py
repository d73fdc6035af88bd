"""The contract that every controller passes, ours or anyone's. It needs no test framework."""

from mecbo.testing._checks import check_controller

__all__ = ["check_controller"]
