"""Many fits at once, on this machine's cores or on a Dask cluster."""

import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from microreserve.data.limits import Limits, in_force
from microreserve.errors import (
    FitError,
    InputError,
    MicroreserveWarning,
    at_command,
    command_wording,
    setting,
)

Item = TypeVar("Item")
Result = TypeVar("Result")
CONNECT_SECONDS = 10

# Seeds, thread counts and warning filters belong to a process, so its jobs take turns.
_turn = threading.RLock()


def map_jobs(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[], object] = lambda: None,
) -> list[Result]:
    """`function` of each item, in order: in `jobs` processes (-1: one a core), or on Dask.

    Every job runs on one thread, so a function that takes its seed from its item gives the same
    results whatever the workers. It keeps the limits in force and knows the user's own families,
    its warnings are raised again here, and its error ends the map. `progress` is called as each
    job ends.
    """
    if jobs < 1 and jobs != -1:
        raise InputError(
            f"{setting('jobs')} must be 1 or more, or -1 for one on each core, not {jobs}."
        )
    families = _own_families() if scheduler or jobs != 1 else {}
    job = partial(_alone, function, in_force(), at_command(), families)
    numbered = list(enumerate(items))
    ended = []
    for each in _on_dask(job, numbered, scheduler) if scheduler else _on_cores(job, numbered, jobs):
        ended.append(each)
        progress()
    ended.sort(key=lambda each: each[0])
    for _, _, messages in ended:
        for message in messages:
            warnings.warn(message, MicroreserveWarning, stacklevel=2)
    return [result for _, result, _ in ended]


def _own_families() -> dict[str, bytes]:
    """The families that the user has defined, of which a fresh process knows nothing.

    Each is pickled apart, so that one that cannot travel stops only the jobs that ask for it.
    """
    import cloudpickle

    packed = {}
    for name, kind in getattr(sys.modules.get("microreserve.families"), "FAMILIES", {}).items():
        if not kind.__module__.startswith("microreserve."):
            with suppress(pickle.PicklingError, TypeError):
                packed[name] = cloudpickle.dumps(kind)
    return packed


@contextmanager
def _knowing(families: dict[str, bytes]) -> Iterator[None]:
    """Within it, those families go by their names. A worker may next serve another script."""
    if not families:
        yield
        return
    from microreserve.families import FAMILIES

    before = dict(FAMILIES)
    try:
        for name, packed in families.items():
            with suppress(ImportError, AttributeError):
                FAMILIES[name] = pickle.loads(packed)
        yield
    finally:
        FAMILIES.clear()
        FAMILIES.update(before)


def _alone(
    function: Callable[[Item], Result],
    limits: Limits,
    command: bool,
    families: dict[str, bytes],
    numbered: tuple[int, Item],
) -> tuple[int, Result, list[str]]:
    import torch
    from threadpoolctl import threadpool_limits

    with _turn, limits, command_wording(command), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MicroreserveWarning)
        threads = torch.get_num_threads()
        try:
            torch.set_num_threads(1)
            with threadpool_limits(1), _knowing(families):
                result = function(numbered[1])
        finally:
            torch.set_num_threads(threads)
    ours = [str(each.message) for each in caught if each.category is MicroreserveWarning]
    return numbered[0], result, ours


def _on_cores(job: Callable[[Item], Result], items: list[Item], jobs: int) -> Iterator[Result]:
    from joblib import Parallel, delayed, effective_n_jobs, parallel_config

    workers = max(1, min(effective_n_jobs(jobs), len(items)))
    try:
        with parallel_config("loky", inner_max_num_threads=1):
            pool = Parallel(workers, return_as="generator_unordered", max_nbytes=None)
            yield from pool(delayed(job)(item) for item in items)
    except BrokenProcessPool as error:
        raise FitError("A worker died, most likely for want of memory. Try fewer jobs.") from error


def _on_dask(job: Callable[[Item], Result], items: list[Item], address: str) -> Iterator[Result]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise InputError('A scheduler needs Dask: pip install "dask[distributed]".') from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'No Dask scheduler answers at "{address}": {error}') from error
    with client:
        futures = [client.submit(job, item, pure=False) for item in items]
        try:
            for _, result in as_completed(futures, with_results=True, loop=client.loop):
                yield result
        except KilledWorker as error:
            raise FitError("One job killed several Dask workers; is memory short?") from error
