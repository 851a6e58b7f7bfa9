"""jaxlqr run"""

import argparse
import contextlib
from typing import Any

from jaxlqr.io.experiments.experiment import Experiment
from jaxlqr.results.fields import bytes_per_run
from jaxlqr.runner.chunking import working_bytes
from jaxlqr.runner.devices import workers
from jaxlqr.sweeps.job import Job
from jaxlqr.sweeps.plan import absent
from jaxlqr.sweeps.store import Store


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install jaxlqr with its dask extra.") from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except OSError as error:
        raise ValueError(f"No Dask scheduler answers at {address}: {error}.") from None


def _dry_run(job: Job, arguments: argparse.Namespace) -> None:
    plan, seeds = job.plan, len(job.seeds)
    runs, threads = plan.points * seeds, len(workers(None))
    working = max(
        # A chunk's results, their packed copy, and the state of its runs.
        size * 2 * bytes_per_run(plan.fields(g)) + working_bytes((g.dx, g.du), min(size * (g.plants or 1), 2**15))
        for size, g in zip(plan.seed_sets[0].chunk_runs, plan.groups, strict=True)
    )
    print(f"grid     {', '.join(f'{len(labels)} x {name}' for name, labels in plan.axes.items())}")
    print(f"runs     {runs:,}: {plan.points:,} points of {len(plan.groups)} shapes, {seeds:,} seeds each")
    print(
        f"steps    {plan.timeline.horizon:,} a run, {runs * plan.timeline.horizon:.3g} in all, by {job.options.method}"
    )
    print(f"store    about {plan.size(seeds) / 1e6:,.1f} MB in {len(list(plan.chunks())):,} chunks; as much to load it")
    print(f"memory   about {threads * working / 1e6:,.0f} MB to run on {threads} threads, besides JAX's own")
    if arguments.out and (store := Store.existing(arguments.out, job.experiment)):
        new = plan.points * len(absent(job.seeds, store.plan.seed_sets))
        missing = (chunk for chunk in store.plan.chunks(job.seeds) if store.read(chunk) is None)
        print(f"to do    {new + sum(chunk.stop - chunk.start for chunk in missing):,} runs")
    if job.precision:
        print(f"These are the most that it may take. Each point stops once it has a precision of {job.precision:g}.")


def main(arguments: argparse.Namespace) -> None:
    if arguments.out is None and not arguments.dry_run:
        raise ValueError("Name a folder for the results with --out.")
    experiment = Experiment(arguments.experiment)
    job = experiment.job(arguments.seeds)
    if arguments.dry_run:
        return _dry_run(job, arguments)
    with _client(arguments.scheduler) as client:
        store, work = job.into_store(arguments.out, arguments.shard, client, None, experiment.text)
    print(f"{work.runs:,} runs were missing from {store.folder}, and are done.", flush=True)
    if arguments.shard[1] > 1:
        return print(f"Once all shards have ended, run: jaxlqr plot {store.folder}")
    from jaxlqr.cli.plot import report

    report(store.folder)
