"""Runs chunks on a Dask cluster. Work goes out and results come back over the network, not by disk."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from jaxlqr._version import __version__
from jaxlqr.core.noise import NOISE_VERSION
from jaxlqr.results.fields import Outcome
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.options import Options
from jaxlqr.runner.schedule import run_batch
from jaxlqr.sweeps.plan import Chunk


def run_chunk(batch: Batch, options: Options, share: int, versions: tuple[str, int]) -> Outcome:
    if versions != (__version__, NOISE_VERSION):
        raise ValueError(f"A worker has jaxlqr {__version__}, and the client {versions[0]}. Install the same on both.")
    return run_batch(batch, options, lambda _: None, share)


def run_remotely(
    client: Any, work: Iterable[tuple[Chunk, Batch, int]], options: Options, finish: Callable[[Chunk, Outcome], None]
) -> None:
    """A few chunks for each worker are out at a time, so memory stays flat. Dask resends those it loses."""
    from distributed import as_completed

    work, finished = iter(work), as_completed(loop=client.loop)
    out: dict[Any, Chunk] = {}

    def send() -> None:
        room = 2 * max(sum(client.nthreads().values()), 4) - len(out)
        for chunk, batch, share in itertools.islice(work, max(room, 0)):
            future = client.submit(run_chunk, batch, options, share, (__version__, NOISE_VERSION), pure=False)
            out[future] = chunk
            finished.add(future)

    try:
        send()
        for future in finished:
            finish(out.pop(future), future.result())
            future.release()
            send()
    finally:
        for future in out:
            future.release()
