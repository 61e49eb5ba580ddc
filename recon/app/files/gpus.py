"""How much of a GPU's memory one solve may take, here or on workers."""

from collections import Counter
from typing import Any

_SHARE = 0.7  # of the free memory; the rest is for the FFTs' work areas and the allocator's gaps


def _free(device: str) -> list[int]:
    """The free memory of each of this machine's GPUs that workers would use for ``device``."""
    import torch

    from recon.tasks.inputs.devices import free_memory, named_device

    chosen, count = named_device("cuda" if device == "auto" else device), torch.cuda.device_count()
    indices = [index for index in range(count) if chosen.type == "cuda" and chosen.index in (None, index)]
    # The total, where asking for what is free would put a context of every worker on every GPU.
    if len(indices) > 1:
        return [torch.cuda.get_device_properties(index).total_memory for index in indices]
    return [free_memory(torch.device("cuda", index)) for index in indices]


def gpu_budget(device: str | None, client: Any) -> int | None:
    """In bytes, or None if no GPU will be used. With a ``client``, this machine needs none."""
    if device in (None, "cpu"):
        return None
    if client is None:
        import torch

        from recon.tasks.inputs.devices import choose_device, free_memory

        chosen = choose_device(device, torch.device("cpu"))
        return int(_SHARE * free_memory(chosen)) if chosen.type == "cuda" else None
    workers = client.scheduler_info(n_workers=-1)["workers"]
    neighbours = Counter(worker["host"] for worker in workers.values())
    shares = [
        min(free) / (-(-neighbours[workers[address]["host"]] // len(free)) * workers[address]["nthreads"])
        for address, free in client.run(_free, device, on_error="ignore").items()
        if free and address in workers
    ]
    return int(_SHARE * min(shares)) if shares else None
