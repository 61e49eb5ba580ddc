"""The table and the figure for measured scans: ``python -m experiments.measured_scans DATA``.

DATA holds ``real/scans/tooth.npy`` and ``brain.npy``. The references are linear reconstructions from all the data.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import recon
from experiments.quality import header, main, row
from recon.app.run.methods.baselines import invert
from recon.operators import FourierSampling, Radon, find_centre
from recon.tasks.scanners import mri

_FIGURE = Path("outputs/measured_scans.png")


def tooth(root: Path) -> list[np.ndarray]:
    """The reference, the baseline and our result, from every sixth view."""
    sinogram, angles = np.load(root / "real" / "scans" / "tooth.npy"), np.arange(181) * 180 / 181
    centre = find_centre(sinogram[::6], angles[::6])
    whole, sparse = (Radon((384, 384), angles[::step], 640, centre) for step in (1, 6))
    linear = invert("fbp", sinogram, "YX", whole, {}), invert("fbp", sinogram[::6], "YX", sparse, {})
    return [*linear, recon.restore(sinogram[::6], sparse, (384, 384)).image]


def coil_maps(kspace: np.ndarray, rows: int = 14) -> np.ndarray:
    """Each coil's share of the picture that the middle rows of k-space give."""
    window = np.zeros(kspace.shape[1])
    window[len(window) // 2 - rows // 2 :][: rows + 1] = np.hanning(rows + 3)[1:-1]
    blurred = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace * window[:, None], (1, 2))), (1, 2))
    return blurred / np.linalg.norm(blurred, axis=0)


def brain(root: Path) -> list[np.ndarray]:
    """The same from a third of the rows, as moduli. The reference is the root of the coil images' summed squares."""
    kspace = np.load(root / "real" / "scans" / "brain.npy")
    mask = mri(kspace.shape[1:], 3, coils=0).mask.numpy()
    scanner = FourierSampling(mask, coil_maps(kspace * mask))
    whole, filled = (
        np.linalg.norm(np.fft.fftshift(np.fft.ifft2(data, norm="ortho"), (1, 2)), axis=0)
        for data in (kspace, kspace * mask)
    )
    return [whole, filled, abs(recon.restore(kspace, scanner, mask.shape, complex=True).image)]


def scans(root: Path) -> Iterator[str]:
    yield header("PSNR, dB", "Linear", "recon")
    figure = Figure(figsize=(10, 7.9), layout="constrained")
    rows = figure.subplots(2, 3, height_ratios=(1, 1.28))
    named = ("Tooth", tooth, "filtered back-projection"), ("Brain", brain, "zero filling")
    for panels, (name, images, baseline) in zip(rows, named, strict=True):
        reference, *others = found = images(root)
        yield row(
            name, *(float(20 * np.log10(reference.max() / np.sqrt(np.mean((x - reference) ** 2)))) for x in others)
        )
        for panel, image, title in zip(panels, found, ("all data", baseline, "recon"), strict=True):
            panel.imshow(image, "gray", vmin=0, vmax=np.quantile(reference, 0.998))
            panel.set(title=title, xticks=[], yticks=[])
    _FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(_FIGURE, dpi=100)


if __name__ == "__main__":
    main({"scans": scans}, __doc__)
