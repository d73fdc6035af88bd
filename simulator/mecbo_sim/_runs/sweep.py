"""Many runs, spread over cores or a cluster, and kept so that an interrupted sweep resumes."""

import io
import json
import os
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from mecbo import InvalidInput
from mecbo.hosting import import_extra
from mecbo.typing import Json
from mecbo.validation import plain, quote
from mecbo_sim._runs.contenders import Contender
from mecbo_sim._runs.jobs import Job, trial
from mecbo_sim._runs.loop import Run, as_contender
from mecbo_sim._worlds.base import Scenario

K = TypeVar("K", bound=Hashable)
Entry = tuple[Scenario, Contender | Json | str | None]
Progress = Callable[[str, int], AbstractContextManager[Callable[[], None]]]
CONNECT_S = 10


@dataclass
class Sweep:
    """Results are kept in `folder` as they come. With `fresh`, only those of this sweep are read back.

    `jobs` is a number of local processes, or 0 for one a core. `scheduler` is the address of a Dask scheduler.
    """

    folder: Path
    jobs: int = 1
    scheduler: str | None = None
    fresh: bool = False
    progress: Progress = lambda label, total: nullcontext(lambda: None)
    computed: set[str] = field(default_factory=set, init=False)
    reused: set[str] = field(default_factory=set, init=False)
    not_kept: int = field(default=0, init=False)

    def play(self, entries: Mapping[K, Entry], seeds: Sequence[int], label: str = "Runs") -> dict[K, list[Run]]:
        """Each (scenario, contender) on the same seeds. A contender is anything that `mecbo_sim.play` takes."""
        chosen = {key: (scenario, as_contender(scenario, given)) for key, (scenario, given) in entries.items()}
        # Seed by seed, so that an interrupted sweep leaves whole seeds to be reported with fewer --seeds.
        places = [(key, seed) for seed in seeds for key in chosen]
        results = self.run([Job(trial, *chosen[key], seed) for key, seed in places], label)
        runs: dict[K, list[Run]] = {key: [] for key in chosen}
        for (key, seed), figures in zip(places, results, strict=True):
            runs[key].append(Run(chosen[key][1].name, seed, figures))
        return runs

    def run(self, jobs: Sequence[Job], label: str = "Runs") -> list[Json]:
        """The jobs' results, in their order. Equal jobs run once."""
        keys = [job.key() for job in jobs]
        distinct = dict(zip(keys, jobs, strict=True))
        results = {key: kept for key in distinct if (kept := self._read(key)) is not None}
        self.reused |= results.keys() - self.computed
        missing = {key: job for key, job in distinct.items() if key not in results}
        if missing:
            with self.progress(label, len(missing)) as advance, self._spread(missing) as outcomes:
                for key, data, trusted in outcomes:
                    self._keep(key, data, trusted)
                    results[key] = _decode(data)
                    advance()
        return [results[key] for key in keys]

    @contextmanager
    def _spread(self, jobs: dict[str, Job]) -> Iterator[Iterator[tuple[str, bytes, bool]]]:
        joblib = import_extra("joblib", "sim", "A sweep")
        with ExitStack() as stack:
            if self.scheduler:
                stack.enter_context(_connect(self.scheduler))
                stack.enter_context(joblib.parallel_config(backend="dask"))
            workers = -1 if self.scheduler else self.jobs or -1
            parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
            yield stack.enter_context(closing(parallel(joblib.delayed(_execute)(*each) for each in jobs.items())))

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:]}.npz"

    def _read(self, key: str) -> Json | None:
        if self.fresh and key not in self.computed:
            return None
        try:
            return _decode(self._path(key).read_bytes())
        except (FileNotFoundError, ValueError):  # a damaged result is worked out again
            return None

    def _keep(self, key: str, data: bytes, trusted: bool) -> None:
        if not trusted and self.scheduler:
            raise InvalidInput(
                "--scheduler",
                "a worker's code, libraries or data files differ from those here, or changed after it started. "
                "Install the same versions on every machine, and restart the workers",
            )
        if not trusted:
            self.not_kept += 1
            return
        path = self._path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        part = path.with_suffix(f".{uuid.uuid4().hex}.part")
        try:
            part.write_bytes(data)
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)
        self.computed.add(key)


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        return distributed.Client(address, timeout=CONNECT_S)
    except (OSError, ValueError) as error:
        raise InvalidInput("--scheduler", f"no Dask scheduler answers at {quote(address)}: {error}") from None


def _execute(key: str, job: Job) -> tuple[str, bytes, bool]:
    """The result, and whether it came from the very code and data that its key stands for."""
    # One thread, in libraries that are loaded and in those that will be, so that no result depends on the cores.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits(1)
    result = _encode(job.function(*job.arguments))
    return key, result, job.key() == key and not job.code.edited()


def _encode(result: Json) -> bytes:
    """An .npz file of the arrays, with all other values as JSON. Never pickle."""
    arrays = {key: value for key, value in result.items() if isinstance(value, np.ndarray)}
    rest = plain({key: value for key, value in result.items() if key not in arrays})
    buffer = io.BytesIO()
    np.savez(buffer, *arrays.values(), index=json.dumps([list(arrays), rest]), allow_pickle=False)
    return buffer.getvalue()


def _decode(data: bytes) -> Json:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            keys, rest = json.loads(archive["index"].item())
            return {key: archive[f"arr_{place}"] for place, key in enumerate(keys)} | rest
    except Exception as error:  # zipfile, NumPy and json each have errors of their own
        raise ValueError(f"the kept result is damaged: {error}") from error
