"""A controller's saved state as bytes: a JSON tree and its arrays in one zip file. Never pickle."""

import io
import json
import os
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput
from mecbo.typing import Json

_VERSION = "mecbo_state_version"
_FILE_MARK, _FILE_FORMAT = "mecbo_learner_format", 1


def save_state(controller: Controller[Any], beside: Json | None = None) -> bytes:
    """All that the controller has learned, marked with its `state_version`, and any state of its host `beside` it."""
    extra = {"beside": beside} if beside else {}
    return encode_state({_VERSION: controller.state_version, "state": controller.save(), **extra})


class OtherVersion(ValueError):
    """A saved state is whole, but of a `state_version` that the controller cannot take."""


def load_state(controller: Controller[Any], data: bytes) -> Json | None:
    """Give a new controller what `save_state` wrote, in this release or an earlier one. Damage raises `ValueError`.

    Returns what was saved beside it.
    """
    saved = _read_saved(data)
    version, state = saved[_VERSION], saved["state"]
    if version > controller.state_version:
        raise OtherVersion(f"the saved state has version {version}, and so is from a later release")
    if version == controller.state_version:
        controller.load(state)
    else:
        try:
            controller.migrate(state, version)
        except ValueError as error:
            raise OtherVersion(str(error)) from error
    return saved.get("beside")


def replace_state(data: bytes, controller: Controller[Any]) -> bytes:
    """What `save_state` wrote, with this controller's state in place of the one that it held."""
    return save_state(controller, _read_saved(data).get("beside"))


def _read_saved(data: bytes) -> Json:
    saved = decode_state(data)
    return saved if _VERSION in saved else {_VERSION: 1, "state": saved}  # releases up to 0.2.0 wrote the bare state


def write_file(path: str | os.PathLike[str], saved: Json) -> None:
    """Replace a learner's file in one step, once the new one is on disk."""
    final = Path(path).resolve()
    partial = final.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(encode_state({_FILE_MARK: _FILE_FORMAT, **saved}))
            flush_to_disk(file)
        partial.replace(final)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # named as the caller knows it
    finally:
        partial.unlink(missing_ok=True)


def flush_to_disk(file: IO[bytes]) -> None:
    """As `os.fsync`, which on macOS leaves the data in the drive's cache."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system can
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def read_file(path: str | os.PathLike[str]) -> Json:
    try:
        saved = decode_state(Path(path).read_bytes())
        version = saved[_FILE_MARK]
    except (ValueError, KeyError, TypeError):
        raise InvalidInput(os.fspath(path), "is not a file that Learner.save wrote, or is damaged") from None
    if version > _FILE_FORMAT:
        raise InvalidInput(os.fspath(path), f"has format {version}, and so is from a later release of mecbo")
    return saved


def encode_state(state: Json) -> bytes:
    arrays: list[np.ndarray] = []

    # Every dict and array is tagged, so no key that a user chose can pass for an array.
    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": len(arrays) - 1}
        if isinstance(value, dict):
            return {"items": [[key, pack(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return [pack(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    tree = np.frombuffer(json.dumps(pack(state)).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, tree=tree, allow_pickle=False)
    return buffer.getvalue()


def decode_state(data: bytes) -> Json:
    """The state that `encode_state` was given, bit for bit, with tuples as lists. Damage raises `ValueError`."""

    def unpack(value: Any) -> Any:
        if isinstance(value, list):
            return [unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return archive[f"arr_{value['array']}"]
        return {key: unpack(item) for key, item in value["items"]}

    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return unpack(json.loads(archive["tree"].tobytes()))
    except Exception as error:  # zipfile, NumPy and json each have errors of their own
        raise ValueError(f"the saved state is damaged: {error}") from error
