"""The vector work of a projection, on flat arrays. A work item is one chunk."""

from typing import Any

from recon.kernels.lanes import WIDTH, load_some, splat, store_some, total
from recon.kernels.launch import kernel

CHUNK = 4096


@kernel(seconds=0.5)
def products(begin: int, end: int, move: Any, gap: Any, sums: Any) -> None:
    """For each chunk: ‖move‖², ⟨move, gap⟩ and ‖gap‖²."""
    for item in range(begin, end):
        stretch, overlap, size = splat(move, 0.0), splat(move, 0.0), splat(move, 0.0)
        for i in range(item * CHUNK, min((item + 1) * CHUNK, len(move)), WIDTH):
            a, b = load_some(move, i, len(move) - i, 0.0), load_some(gap, i, len(move) - i, 0.0)
            stretch, overlap, size = stretch + a * a, overlap + a * b, size + b * b
        sums[item, 0], sums[item, 1], sums[item, 2] = total(stretch), total(overlap), total(size)


@kernel(seconds=0.5)
def advance(begin: int, end: int, move: Any, gap: Any, dual: Any, image: Any, numbers: Any) -> None:
    """With ``numbers`` θ, γ and θρ, write dual + θρ·(gap − γ·move) over ``gap``, and take θ·move from ``image``."""
    theta, step, length = numbers[0], numbers[1], numbers[2]
    for i in range(begin * CHUNK, min(end * CHUNK, len(move)), WIDTH):
        left = len(move) - i
        a = load_some(move, i, left, 0.0)
        store_some(gap, i, left, load_some(dual, i, left, 0.0) + (load_some(gap, i, left, 0.0) - a * step) * length)
        store_some(image, i, left, load_some(image, i, left, 0.0) - a * theta)
