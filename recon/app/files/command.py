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

from recon.app.files import noise_source
from recon.app.files.arguments import given_flags
from recon.app.files.display import Display, open_display
from recon.app.files.errors import one_line
from recon.app.files.estimates import check_psf_target
from recon.app.files.gpus import gpu_budget
from recon.app.files.plan import FilePair, Plan, check_extra_output, make_plan, prepare_folder
from recon.app.files.report import MOST_PICTURED, write_report
from recon.app.files.restore import FileSummary, NeedsTiles, Settings, earlier_summary, restore_file
from recon.app.restoration import Restoration
from recon.app.tiles.state import discard_finished_state
from recon.cluster import connect, spread
from recon.io.atomic import remove_partial_writes
from recon.io.formats import is_picture, sniff
from recon.io.limits import MAX_PIXELS, memory


def restore_files(arguments: argparse.Namespace) -> int:
    restoration = Restoration.of(arguments.task, given_flags(arguments))
    if arguments.weights is not None:
        restoration = restoration.with_weights(Path(arguments.weights))
    if arguments.noise_from is not None:
        restoration = noise_source.named(restoration, arguments.noise_from)
    plan = make_plan(arguments.inputs, arguments.output, arguments.format, restoration.files)
    settings = Settings(
        restoration,
        layout=arguments.axes,
        max_pixels=arguments.max_pixels or MAX_PIXELS,
        as_float=arguments.as_float,
        overwrite=arguments.overwrite,
        tile=arguments.tile,
        halo=arguments.halo,
        crop=arguments.crop,
        memory=arguments.memory,
    )
    if plan.single and not settings.overwrite and _is_finished(plan.pairs[0]):
        discard_finished_state(plan.pairs[0].target)
        raise FileExistsError(f"{plan.pairs[0].target} already exists; add --overwrite to replace it")
    if arguments.save_psf is not None:
        check_psf_target(Path(arguments.save_psf), plan, restoration)
        settings = replace(settings, psf_target=Path(arguments.save_psf).absolute())
    if arguments.crop and arguments.tile:
        raise ValueError("--crop solves its part in one piece; leave out --tile")
    if arguments.report is not None:
        check_extra_output(
            "--report", Path(arguments.report), (".html", ".htm"), plan, restoration.files, settings.overwrite
        )
        settings = replace(settings, pictured=frozenset(pair.source.absolute() for pair in plan.pairs[:MOST_PICTURED]))
    prepare_folder(plan)
    remove_partial_writes(plan.pairs[0].target.parent, [pair.target for pair in plan.pairs])
    if not plan.single:
        _here(restoration, arguments.scheduler).check()  # a bad flag is one error, not one for each file

    with ExitStack() as stack:
        display = stack.enter_context(open_display(arguments.quiet, len(plan.pairs)))
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_: display.notice(str(message))
        if arguments.noise_from is not None:
            measured = noise_source.with_noises(restoration, plan.pairs[0].source, settings.layout, settings.max_pixels)
            settings = replace(settings, restoration=measured)
        client = None
        if arguments.scheduler is not None or arguments.workers is not None:
            client = stack.enter_context(connect(arguments.scheduler, arguments.workers))
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # a lost scheduler is one line too
            settings = replace(settings, memory=settings.memory or _memory_of_a_worker(client))
            settings = replace(settings, gpu_memory=gpu_budget(restoration.options.get("device"), client))
        failures, files = _run(plan, settings, client, display)
    if arguments.report is not None:
        own = [
            notice for notice in display.notices if not notice.startswith(tuple(f"{p.source}: " for p in plan.pairs))
        ]
        write_report(Path(arguments.report), arguments.task, files, own + failures, settings.overwrite)
    return int(bool(failures))


def _here(restoration: Restoration, scheduler: str | None) -> Restoration:
    """As this machine can try it: a cluster's GPUs are not its own."""
    if scheduler is None or not str(restoration.options.get("device")).startswith("cuda"):
        return restoration
    return replace(restoration, options=restoration.options | {"device": "cpu"})


def _run(plan: Plan, settings: Settings, client: Any, display: Display) -> tuple[list[str], list[dict[str, Any]]]:
    """The errors, and what a report says of each file that was restored."""
    pairs, summaries = [], {}
    for pair in plan.pairs:
        if settings.overwrite or not _is_finished(pair):
            pairs.append(pair)
        else:
            discard_finished_state(pair.target)
            summaries[pair] = earlier_summary(pair, settings)
            display.end()

    failures = {}
    for pair, summary in _summaries(pairs, settings, client, display):
        display.end()
        if isinstance(summary, Exception):
            if plan.single:
                raise summary
            message = one_line(summary).removeprefix(f"{pair.source.absolute()}: ").removeprefix(f"{pair.source}: ")
            failures[pair] = f"{pair.source}: {message}"
            display.say(f"{pair.source}: failed")
            continue
        display.say(f"{pair.source} -> {pair.target}: {summary.line}")
        for notice in summary.notices:
            display.notice(f"{pair.source}: {notice}")
        summaries[pair] = summary

    if unread := list(filter(is_picture, plan.passed_over)):
        display.notice(f"passed over pictures in formats that recon does not read: {', '.join(map(str, unread))}")
    if not plan.single:
        counts = [f"{len(pairs) - len(failures)} restored"]
        if skipped := len(plan.pairs) - len(pairs):
            counts.append(f"{skipped} skipped because the output exists (--overwrite replaces it)")
        if others := [path.name for path in plan.passed_over if not is_picture(path)]:
            counts.append(
                f"{len(others)} passed over as not images ({', '.join(others[:3]) + ', ...' * (len(others) > 3)})"
            )
        display.say(", ".join(counts + [f"{len(failures)} failed"] * bool(failures)))
    for error in (errors := [failures[pair] for pair in pairs if pair in failures]):
        display.error(error)
    done = (pair for pair in plan.pairs if pair in summaries)
    return errors, [{"name": f"{pair.source} → {pair.target}", **vars(summaries[pair])} for pair in done]


def _summaries(
    pairs: list[FilePair], settings: Settings, client: Any, display: Display
) -> Iterator[tuple[FilePair, FileSummary | Exception]]:
    """Workers take whole files. A file that needs tiles comes back, so that they can all share it."""
    here = pairs
    if pairs and client is not None and not settings.tile:
        here = []
        remote = {FilePair(pair.source.absolute(), pair.target.absolute()): pair for pair in pairs}
        for sent, summary in spread(client, partial(restore_file, settings=settings, may_tile=False), remote):
            if isinstance(summary, NeedsTiles):
                here.append(remote[sent])
            else:
                yield remote[sent], summary
        if len(pairs) == 1 and not here:
            display.notice("one worker restored the whole file; add --tile to share a file among them")
        remove_partial_writes(pairs[0].target.parent, [pair.target for pair in pairs])  # what lost workers left
    for pair in here:
        display.begin(pair.source.name)
        try:
            yield pair, restore_file(pair, settings, display.progress, client)
        except ConnectionError:
            raise
        except Exception as error:
            yield pair, error


def _is_finished(pair: FilePair) -> bool:
    """Writes are atomic, so an output that exists is whole."""
    return sniff(pair.target) is not None if pair.target.is_dir() else os.path.lexists(pair.target)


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
