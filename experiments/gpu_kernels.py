"""Compile every Triton kernel for two GPUs, which need not be here, and list its registers and spills.

python -m experiments.gpu_kernels [float32] [float64]
"""

import pkgutil
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, CompiledKernel

from recon.kernels import gpu
from recon.kernels.gpu.launch import Kernel

ARCHITECTURES = (80, 90)
_POINTERS = {"float32": "*fp32", "float64": "*fp64"}


def kernels() -> list[Kernel]:
    modules = (import_module(f"{gpu.__name__}.{module.name}") for module in pkgutil.iter_modules(gpu.__path__))
    return [value for module in modules for value in vars(module).values() if isinstance(value, Kernel)]


def compiled(kernel: Kernel, precision: str, architecture: int) -> CompiledKernel:
    types = dict.fromkeys(kernel.read | kernel.written, _POINTERS[precision]) | dict.fromkeys(kernel.indices, "*i64")
    signature = {name: types.get(name, "i32") for name in kernel.parameters} | {"BLOCK": "constexpr"}
    source = ASTSource(kernel.function, signature, {"BLOCK": kernel.block})
    return triton.compile(source, GPUTarget("cuda", architecture, 32), {"num_warps": kernel.warps})


def resources(kernel: Kernel, precision: str, architecture: int) -> tuple[int, int]:
    """A thread's registers, and the bytes that it keeps on its stack or in local memory, where spills go."""
    with tempfile.TemporaryDirectory() as folder:
        (binary := Path(folder, "kernel.cubin")).write_bytes(compiled(kernel, precision, architecture).asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    used = {name: int(number) for name, number in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", report)}
    return used["REG"], used["STACK"] + used["LOCAL"]


def main(precisions: list[str]) -> None:
    columns = [(precision, architecture) for precision in precisions for architecture in ARCHITECTURES]
    print("Registers / spilled bytes\n\n| Kernel | " + " | ".join(f"{name}, sm_{sm}" for name, sm in columns) + " |")
    print("|---" * (1 + len(columns)) + "|")
    for kernel in kernels():
        cells = ("{} / {}".format(*resources(kernel, *column)) for column in columns)
        print(f"| `{kernel.name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(_POINTERS))
