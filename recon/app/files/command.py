"""Run a file command: one file or many, here or on workers."""

import argparse
import logging
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from recon.app.files.arguments import TASK_OPTIONS
from recon.app.files.display import Display, open_display
from recon.app.files.errors import one_line
from recon.app.files.plan import Job, Plan, make_plan, prepare_folder
from recon.app.files.restore import NeedsTiles, Outcome, Settings, restore_file
from recon.app.restoration import Model, load_psf
from recon.app.tiles.state import discard_finished_state
from recon.cluster import connect, spread
from recon.io.atomic import sweep
from recon.io.formats import sniff
from recon.io.limits import MAX_PIXELS, memory


def restore_files(arguments: argparse.Namespace) -> int:
    psf = getattr(arguments, "psf", None)
    protected = [Path(psf)] if psf and os.path.exists(psf) else []
    plan = make_plan(arguments.inputs, arguments.output, arguments.format, protected)
    options = {name: value for name in TASK_OPTIONS if (value := getattr(arguments, name, None)) is not None}
    settings = Settings(
        Model(None if psf is None else load_psf(psf), options),
        layout=arguments.axes,
        max_pixels=arguments.max_pixels or MAX_PIXELS,
        as_float=arguments.as_float,
        overwrite=arguments.overwrite,
        tile=arguments.tile,
        halo=arguments.halo,
        memory=arguments.memory,
    )
    if plan.single and not settings.overwrite and _is_finished(plan.jobs[0]):
        discard_finished_state(plan.jobs[0].target)
        raise FileExistsError(f"{plan.jobs[0].target} already exists; add --overwrite to replace it")
    prepare_folder(plan)
    sweep(plan.jobs[0].target.parent, [job.target for job in plan.jobs])
    if not plan.single:
        settings.model.check()  # a bad flag is one error, not one for each file

    with ExitStack() as stack:
        display = stack.enter_context(open_display(arguments.quiet, len(plan.jobs)))
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_: display.notice(str(message))
        client = None
        if arguments.scheduler is not None or arguments.workers is not None:
            client = stack.enter_context(connect(arguments.scheduler, arguments.workers))
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # a lost scheduler is one line too
            settings = replace(settings, memory=settings.memory or _memory_of_a_worker(client))
        return _run(plan, settings, client, display)


def _run(plan: Plan, settings: Settings, client: Any, display: Display) -> int:
    jobs = []
    for job in plan.jobs:
        if settings.overwrite or not _is_finished(job):
            jobs.append(job)
        else:
            discard_finished_state(job.target)
            display.end()

    failures = {}
    for job, outcome in _outcomes(jobs, settings, client, display):
        display.end()
        if isinstance(outcome, Exception):
            if plan.single:
                raise outcome
            message = one_line(outcome).removeprefix(f"{job.source.absolute()}: ").removeprefix(f"{job.source}: ")
            failures[job] = f"{job.source}: {message}"
            display.say(f"{job.source}: failed")
            continue
        display.say(f"{job.source} -> {job.target}: {outcome.summary}")
        for notice in outcome.notices:
            display.notice(f"{job.source}: {notice}")

    if not plan.single:
        counts = [f"{len(jobs) - len(failures)} restored"]
        if skipped := len(plan.jobs) - len(jobs):
            counts.append(f"{skipped} skipped because the output exists (--overwrite replaces it)")
        if plan.passed_over:
            names = ", ".join(path.name for path in plan.passed_over[:3]) + ", ..." * (len(plan.passed_over) > 3)
            counts.append(f"{len(plan.passed_over)} passed over as not images ({names})")
        display.say(", ".join(counts + [f"{len(failures)} failed"] * bool(failures)))
    for job in jobs:
        if job in failures:
            display.error(failures[job])
    return int(bool(failures))


def _outcomes(
    jobs: list[Job], settings: Settings, client: Any, display: Display
) -> Iterator[tuple[Job, Outcome | Exception]]:
    """Workers take whole files. A file that needs tiles comes back, so that they can all share it."""
    here = jobs
    if jobs and client is not None and not settings.tile:
        here = []
        remote = {Job(job.source.absolute(), job.target.absolute()): job for job in jobs}
        for sent, outcome in spread(client, partial(restore_file, settings=settings, may_tile=False), remote):
            if isinstance(outcome, NeedsTiles):
                here.append(remote[sent])
            else:
                yield remote[sent], outcome
        if len(jobs) == 1 and not here:
            display.notice("one worker restored the whole file; add --tile to share a file among them")
        sweep(jobs[0].target.parent, [job.target for job in jobs])  # what lost workers left
    for job in here:
        display.begin(job.source.name)
        try:
            yield job, restore_file(job, settings, display.progress, client)
        except ConnectionError:
            raise
        except Exception as error:
            yield job, error


def _is_finished(job: Job) -> bool:
    """Writes are atomic, so an output that exists is whole."""
    return sniff(job.target) is not None if job.target.is_dir() else os.path.lexists(job.target)


def _memory_of_a_worker(client: Any) -> int | None:
    """Half of the tightest machine's memory, shared among the solves that run on it at once."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    solves: Counter[str] = Counter()
    for worker in workers.values():
        solves[worker["host"]] += worker["nthreads"]
    shares = [worker["memory_limit"] // worker["nthreads"] for worker in workers.values() if worker["memory_limit"]]
    for address, reply in client.run(memory, on_error="ignore").items():
        if address in workers:
            shares.append(reply[0] // solves[workers[address]["host"]])
    return min(shares) // 2 if shares else None
