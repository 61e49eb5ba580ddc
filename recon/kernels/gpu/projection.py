"""The vector work of the general iterations' projections. A row is one problem, and step lengths stay on the device."""

import triton.language as tl

from recon.kernels.gpu.launch import kernel
from recon.kernels.gpu.places import chunk


@kernel(reads="part end slope", writes="sums", block=1024)
def separation(
    part: tl.tensor, end: tl.tensor, slope: tl.tensor, sums: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """For each program: ⟨part − end, slope⟩ and ‖slope‖²."""
    row, at, live = chunk(length, BLOCK)
    to = row * length + at
    normal = tl.load(slope + to, live, 0)
    tl.store(sums + 2 * tl.program_id(0), tl.sum((tl.load(part + to, live, 0) - tl.load(end + to, live, 0)) * normal))
    tl.store(sums + 2 * tl.program_id(0) + 1, tl.sum(normal * normal))


@kernel(reads="move gap", writes="sums", block=1024)
def products(move: tl.tensor, gap: tl.tensor, sums: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr) -> None:
    """For each program: ‖move‖², ⟨move, gap⟩ and ‖gap‖²."""
    row, at, live = chunk(length, BLOCK)
    a, b = tl.load(move + row * length + at, live, 0), tl.load(gap + row * length + at, live, 0)
    tl.store(sums + 3 * tl.program_id(0), tl.sum(a * a))
    tl.store(sums + 3 * tl.program_id(0) + 1, tl.sum(a * b))
    tl.store(sums + 3 * tl.program_id(0) + 2, tl.sum(b * b))


@kernel(reads="move dual thetas steps rhos", updates="gap image")
def advance(
    move: tl.tensor, gap: tl.tensor, dual: tl.tensor, image: tl.tensor, thetas: tl.tensor, steps: tl.tensor,
    rhos: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """With each row's θ, γ and ρ, write dual + θρ·(gap − γ·move) over ``gap``, and take θ·move from ``image``."""
    row, at, live = chunk(length, BLOCK)
    to, theta = row * length + at, tl.load(thetas + row)
    a = tl.load(move + to, live, 0)
    turn = (tl.load(gap + to, live, 0) - a * tl.load(steps + row)) * (theta * tl.load(rhos + row))
    tl.store(gap + to, tl.load(dual + to, live, 0) + turn, live)
    tl.store(image + to, tl.load(image + to, live, 0) - a * theta, live)
