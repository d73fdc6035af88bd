"""The folder that `--out` names."""

from pathlib import Path
from tempfile import TemporaryFile

from mecbo import InvalidInput
from mecbo.validation import quote

RESULTS = Path("mecbo-results")


def check_writable(folder: Path) -> None:
    """Find out before a long run, not after it."""
    try:
        TemporaryFile(dir=next(each for each in (folder, *folder.parents) if each.exists())).close()
    except OSError as error:
        raise InvalidInput("--out", f"cannot write in {quote(str(folder))}: {error.strerror}") from None
