"""Join a Dask cluster, or start a private one on this machine."""

import logging
import math
import os
import socket
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

from recon.cgroups import CORES, cpu_quota

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["connect"]

Item = TypeVar("Item")
Value = TypeVar("Value")

_LOOPBACK = "127.0.0.1"
_DEFAULT_PORT = 8786
_KNOCK_SECONDS = 5
_RECOUNT_SECONDS = 2
# A terminal sends Ctrl-C to every process of a job. The one that started the workers ends them in good order.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

#: In a task of ``spread``: its worker's number among those of the same machine, by which they share out the GPUs.
seat: ContextVar[int | None] = ContextVar("seat", default=None)


@contextmanager
def connect(scheduler: str | None = None, workers: int | None = None) -> Iterator["Client"]:
    """Yield a Dask client of the cluster at ``scheduler``, or of ``workers`` new local processes.

    With neither, there is one process for each core. A local cluster listens on 127.0.0.1 only, serves no dashboard
    and ends with the block; a joined one is left running. A Dask cluster runs any code sent to it, and its replies
    run code here: join only one that you trust.
    """
    if scheduler is not None and workers is not None:
        raise ValueError("give a scheduler address to join a cluster, or a number of workers to start one, not both")
    if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int) or workers < 1):
        raise ValueError(f"the number of workers must be a positive whole number, not {workers!r}")
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise ImportError("workers need Dask: run pip install '.[dask]' in recon's source folder") from error
    with _start(workers) if scheduler is None else _join(scheduler) as client:
        yield client


def spread(
    client: "Client", function: Callable[[Item], Value], items: Iterable[Item]
) -> Iterator[tuple[Item, Value | Exception]]:
    """Yield each item with ``function(item)``, or the exception that it raised, in order of completion.

    Only a few tasks for each worker are in flight, so the number of items does not burden the scheduler.
    """
    from distributed import as_completed

    waiting = iter(items)
    running: dict[Any, Item] = {}
    arrivals = as_completed(loop=client.loop)
    threads, counted, seats = 1, -math.inf, {}
    try:
        while True:
            if time.monotonic() - counted > _RECOUNT_SECONDS:  # workers come and go
                workers = client.nthreads()
                threads, counted, seats = max(sum(workers.values()), 1), time.monotonic(), _seats(workers)
            for item in islice(waiting, max(2 * threads - len(running), 0)):
                future = client.submit(partial(_seated, seats, function), item, pure=False)
                running[future] = item
                arrivals.add(future)
            if not running:
                return
            for future in arrivals.next_batch():
                if future.cancelled():
                    raise ConnectionError("the Dask scheduler went away; start it again and rerun to continue")
                try:
                    value = future.result()
                except Exception as error:
                    value = error
                yield running.pop(future), value
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _seats(addresses: Iterable[str]) -> dict[str, int]:
    seats: dict[str, int] = {}
    taken: Counter[str] = Counter()
    for address in sorted(addresses):
        host = address.rpartition(":")[0]
        seats[address] = taken[host]
        taken[host] += 1
    return seats


def _seated(seats: dict[str, int], function: Callable[[Item], Value], item: Item) -> Value:
    from distributed import get_worker

    token = seat.set(seats.get(get_worker().address, len(seats)))  # it may have joined since the last count
    try:
        return function(item)
    finally:
        seat.reset(token)


@contextmanager
def _join(address: str) -> Iterator["Client"]:
    from distributed import Client
    from distributed.comm.addressing import parse_address, parse_host_port

    try:
        scheme, location = parse_address(address)
        host, port = parse_host_port(location, _DEFAULT_PORT)
        if scheme not in ("tcp", "tls") or not host or not 0 < port < 65536:
            raise ValueError(address)
    except ValueError:
        raise ValueError(f"{address!r} is not a scheduler address; write it as tcp://HOST:PORT") from None
    try:
        # Dask retries a refused connection until its timeout, so knock once first.
        socket.create_connection((host, port), timeout=_KNOCK_SECONDS).close()
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler is listening at {address} ({error.strerror or error}); "
            "start one with `dask scheduler`, or ask for local workers"
        ) from None
    try:
        client = Client(f"{scheme}://{location}" if location.endswith(f":{port}") else f"{address}:{port}", timeout=15)
    except OSError as error:
        raise ConnectionError(f"{address} does not answer as a Dask scheduler; check the port") from error
    with client:
        if not client.nthreads():
            warnings.warn(f"the cluster at {address} has no workers yet; waiting for one", stacklevel=2)
        yield client


@contextmanager
def _start(workers: int | None) -> Iterator["Client"]:
    import dask
    from distributed import Client, LocalCluster

    cores = min(len(CORES), cpu_quota() or len(CORES))
    workers = workers or cores
    threads = dict.fromkeys(_THREAD_VARIABLES, os.environ.get("OMP_NUM_THREADS", str(max(cores // workers, 1))))
    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | threads
    # Each worker's OpenMP would bind to the same first core, and this thread may be bound to it already.
    unbind = f"import os\nif hasattr(os, 'sched_setaffinity'):\n    os.sched_setaffinity(0, {CORES})\n"
    before = {name: os.environ.get(name) for name in (*environment, "OMP_PROC_BIND")}
    os.environ["OMP_PROC_BIND"] = "false"
    settings = {
        # Dask opens an HTTP port even without a dashboard. These leave it with nothing to serve.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.nanny.pre-spawn-environ": environment,
        "distributed.worker.profile.enabled": False,
    }
    try:
        with (
            dask.config.set(settings),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,  # A worker that Dask pauses in the middle of a solve has nothing to spill.
                preload=[_IGNORE_CTRL_C, unbind],
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client
    finally:
        # Dask passes these to its workers by setting them in this process.
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
