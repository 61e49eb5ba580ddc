"""``--psf auto``: estimate the PSF of each plane of a file, once for all of its tiles, and save it."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from recon.app.files.plan import Plan, check_extra_output
from recon.app.restoration import Report, Restoration, plane_name
from recon.app.tiles.job import TileJob, close_input
from recon.app.tiles.state import State
from recon.io.atomic import atomic_path
from recon.io.image import Image, Region, colours, planes, spatial_axes, spatial_shape
from recon.io.write import write_image

_STACKS, _PLANES = (".tif", ".tiff", ".npy"), (".png", ".txt")  # what can hold several PSFs, and only one


def check_psf_target(path: Path, plan: Plan, restoration: Restoration) -> None:
    """A file that exists may be that of a job which was killed, and is compared once the PSF is known."""
    if not restoration.is_blind:
        raise ValueError("--save-psf saves an estimated PSF, so it needs --psf auto")
    if len(plan.pairs) > 1:
        raise ValueError("--save-psf names one file, but each input has its own PSF; give one input at a time")
    check_extra_output("--save-psf", path, (*_STACKS, *_PLANES), plan, restoration.files, overwrite=True)


def with_estimates(state: State, psf_target: Path | None, report: Report | None, on_head: bool) -> Restoration:
    """The job's restoration with a PSF for each plane. A job that resumes keeps those that it began with.

    The head of a cluster estimates on its CPU, since it may have no GPU.
    """
    import torch

    from recon.tasks.inputs.devices import choose_device
    from recon.tasks.special_calls.blind import estimate_one

    job, estimates = state.job, {}
    try:
        header, options = job.header, job.restoration.checked_options
        regions = list(planes(header))
        if len(regions) > 1 and psf_target is not None and psf_target.suffix.lower() not in _STACKS:
            raise ValueError(f"this file has {len(regions)} planes, each with its own PSF; give --save-psf a .tif file")
        settled = state.resume(may_discard=True)
        device = choose_device(None if on_head else options.device, torch.device("cpu"))
        for plane in regions:
            if report is not None:
                report(0.0, "estimating the PSF")
            name = plane_name(header, plane)
            if settled and name in settled[1]:
                chosen = settled[1][name]
                estimates[name] = np.array(chosen["calibration"].psf if "calibration" in chosen else chosen["psf"])
            else:
                estimates[name] = estimate_one(partial(_window, job, plane), spatial_shape(header), options, device)
    finally:
        close_input()
    return job.restoration.with_estimates(estimates)


def _window(job: TileJob, plane: Region, window: tuple[slice, slice]) -> np.ndarray:
    parts = dict(zip(spatial_axes(job.header), window, strict=True))
    values = job.read(tuple(parts.get(axis, part) for axis, part in enumerate(plane))).to_float()
    return np.moveaxis(values.reshape(*(part.stop - part.start for part in window), colours(job.header)), -1, 0)


def describe_psfs(kernels: Sequence[np.ndarray]) -> str:
    rows, columns = np.max([kernel.shape for kernel in kernels], 0)
    count = "an estimated PSF of" if len(kernels) == 1 else f"{len(kernels)} estimated PSFs of up to"
    return f"{count} {columns} by {rows} pixels"


def save_psfs(path: Path, kernels: Sequence[np.ndarray], header: Image, overwrite: bool) -> None:
    """A file that has these very PSFs is left as it is."""
    if overwrite or not path.exists():
        return _write_psfs(path, kernels, header, overwrite)
    with tempfile.TemporaryDirectory() as folder:
        _write_psfs(own := Path(folder, path.name), kernels, header, False)
        if own.read_bytes() != path.read_bytes():
            raise FileExistsError(f"{path} already exists; add --overwrite to replace it")


def _write_psfs(path: Path, kernels: Sequence[np.ndarray], header: Image, overwrite: bool) -> None:
    """Several lie along a first axis. It is C if they belong to channels. ``--psf`` reads them back."""
    from recon.tasks.psf import same_size

    # With a margin, since axes of one pixel get lost in a TIFF stack.
    stack, suffix = np.stack(same_size([*kernels, np.ones((3, 3))])[:-1]), path.suffix.lower()
    if suffix == ".txt":
        with atomic_path(path, overwrite=overwrite) as hidden:
            np.savetxt(hidden, stack[0], "%.9g")
        return
    pixels = np.rint(stack * (65535 / stack.max())).astype(np.uint16) if suffix == ".png" else stack.astype(np.float32)
    by_channel = "C" in header.layout and header.extent[header.layout.index("C")] == len(stack)
    image = Image(pixels[0], "YX") if len(stack) == 1 else Image(pixels, "CYX" if by_channel else "TYX")
    write_image(path, image, overwrite=overwrite)
