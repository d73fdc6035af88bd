"""The saddle-point problem kinds and their controllers."""

from mecbo._problem import Kind

SADDLE_KINDS: tuple[Kind, ...] = ()
