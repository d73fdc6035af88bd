"""Task offloading: where each device's task runs, at what power and CPU frequency."""

from mecbo.offloading._controller import OffloadingController

__all__ = ["OffloadingController"]
