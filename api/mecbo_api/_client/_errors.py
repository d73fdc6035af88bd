"""How a call can fail."""


class ApiError(Exception):
    """A call failed. `status` is the HTTP status, or None if no answer came, and `detail` gives the cause."""

    def __init__(self, status: int | None, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return self.detail if self.status is None else f"{self.detail} (HTTP {self.status})"


class Unavailable(ApiError):
    """The server or its store is away, busy or too slow. The call may or may not have taken effect."""
