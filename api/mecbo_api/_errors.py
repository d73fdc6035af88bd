"""Why the service turns a call down. Bad input is the library's `InvalidInput`."""


class Refusal(Exception):
    """A call that was not carried out. Its text is a sentence for the caller."""

    status: int


class Unauthenticated(Refusal):
    status = 401


class Forbidden(Refusal):
    status = 403


class NotFound(Refusal):
    status = 404


class Conflict(Refusal):
    status = 409


class TooLarge(Refusal):
    status = 413


class Unavailable(Refusal):
    """The store cannot be reached or written. The same call may be sent again."""

    status = 503


class StoreAway(Unavailable):
    def __init__(self) -> None:
        super().__init__("The store cannot be reached or written just now. Send the same call again.")


class Damaged(Unavailable):
    """Rows that a deployment cannot do without are gone from the store."""

    def __init__(self, part: str) -> None:
        super().__init__(f"The store has lost this deployment's {part}. Restore it from a backup or an export.")
        self.part = part


class ControllerFault(Refusal):
    """A controller broke its contract, which is a bug in that controller."""

    status = 500


class CannotStart(Exception):
    """The settings or the database rule out running at all."""
