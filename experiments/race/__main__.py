"""Race recon against its peers to within RMS 1e-3 of the same minimiser, in float32.

    python -m experiments.race [key=value ...]

    races=all         or some of: denoise,deblur,unknown,wavelet,poisson,colour,volume,batch
    peers=installed   or none, or some of: skimage,pyproximal,deepinv,scico   (pip install -e ".[peers]")
    device=cpu        or cuda; scikit-image and PyProximal stay on the CPU, and SCICO needs a CUDA build of JAX
    kernel=           a text file that holds the 2-D blur kernel; by default a 19×19 camera shake is made
    rounds=5          timed runs of each side, interleaved
    cap=20            seconds after which a peer is stopped; it is not run again once it has had half of them
    cold=auto         true or false: measure cold start and peak memory too; by default, when peers run
    out=outputs/race  for results.md, results.json and the plots
    cache=outputs/race/cache   references and tuned steps; filling it takes the first run about ten minutes

Our time is the whole public call. A peer's is only its iterations, with the best steps that a search finds and
stopped at the first iterate that is accurate enough, which it could not know by itself. Our call is also
timed when stopped in that way.
"""

import os
import platform
import sys
from dataclasses import dataclass, fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from experiments.race.cases import RACES, Array, shake_kernel
from experiments.race.peers import PEERS


@dataclass
class Options:
    races: str = "all"
    peers: str = "installed"
    device: str = "cpu"
    kernel: str = ""
    rounds: int = 5
    cap: float = 20.0
    cold: str = "auto"
    out: str = "outputs/race"
    cache: str = "outputs/race/cache"


def _parse(arguments: list[str]) -> Options:
    options, keys = Options(), [field.name for field in fields(Options)]
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals or key not in keys:
            raise ValueError(f"unknown argument {argument!r}: write key=value, with a key from {', '.join(keys)}")
        kind = type(getattr(options, key))
        try:
            setattr(options, key, kind(value))
        except ValueError:
            raise ValueError(f"{key} must be of type {kind.__name__}, not {value!r}") from None
    if options.rounds < 1 or not options.cap > 0:
        raise ValueError("rounds and cap must be positive")
    if options.cold not in ("auto", "true", "false"):
        raise ValueError(f"cold must be auto, true or false, not {options.cold!r}")
    return options


def _choose(names: str, known: dict[str, Any], what: str) -> list[str]:
    chosen = list(dict.fromkeys(names.split(",")))
    for name in chosen:
        if name not in known:
            raise ValueError(f"unknown {what} {name!r}: choose from {', '.join(known)}")
    return chosen


def _peers(names: str) -> list[str]:
    if names == "none":
        return []
    chosen = list(PEERS) if names == "installed" else _choose(names, PEERS, "peer")
    missing = [name for name in chosen if PEERS[name].version() is None]
    if missing:
        notice = f'not installed: {", ".join(missing)}. Run pip install -e ".[peers]"'
        if names != "installed":
            raise ValueError(notice)
        print(notice, file=sys.stderr)
    return [name for name in chosen if name not in missing]


def _kernel(path: str) -> Array:
    if not path:
        return shake_kernel()
    kernel = np.loadtxt(path, ndmin=2)
    if not (np.isfinite(kernel).all() and kernel.min() >= 0 and kernel.sum() > 0 and max(kernel.shape) <= 64):
        raise ValueError(f"{path} must hold a kernel of at most 64×64 finite, non-negative values, not all zero")
    return kernel / kernel.sum()


def _hardware(device: str) -> str:
    import torch

    host = f"{platform.processor() or platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads"
    if device == "cpu":
        return host
    if device.partition(":")[0] != "cuda":
        raise ValueError(f"unknown device {device!r}: choose cpu or cuda")
    if not torch.cuda.is_available():
        raise ValueError("device=cuda needs a CUDA device, and torch finds none")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX would take most of the card from torch
    return f"{torch.cuda.get_device_name(device)}; {host}"


def main(arguments: list[str]) -> int:
    """Returns 1 if one of our results is further from the minimiser than was asked, and 2 for bad arguments."""
    if {"-h", "--help"} & set(arguments):
        print(__doc__)
        return 0
    try:
        options = _parse(arguments)
        races = list(RACES) if options.races == "all" else _choose(options.races, RACES, "race")
        peers, kernel, hardware = _peers(options.peers), _kernel(options.kernel), _hardware(options.device)
        Path(options.out).mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as problem:
        print(f"error: {problem}", file=sys.stderr)
        return 2

    from experiments.race import cold, report, timing
    from experiments.race.cache import Cache

    packages = ["torch", "numba", "numpy", *(PEERS[name].distribution for name in peers)]
    setting = {
        "hardware": hardware,
        "kernel": f"{Path(options.kernel).name or 'camera shake'}, {kernel.shape[0]}×{kernel.shape[1]}",
        "versions": ", ".join(f"{package} {metadata.version(package)}" for package in packages),
    }
    cache, outcomes = Cache(Path(options.cache)), []
    for name in races:
        print(f"{RACES[name].title} ...", file=sys.stderr, flush=True)
        case, sample = RACES[name].make(kernel, False), RACES[name].make(kernel, True)
        runners = timing.race(case, sample, peers, cache, options.device, options.rounds, options.cap)
        if options.cold == "true" or (options.cold == "auto" and peers):
            for r in runners:
                r.cold_seconds, r.peak_bytes = cold.measure(case, r.name, r.algorithm, r.steps, r.device)
        outcomes.append(report.Outcome(name, case.y.nbytes, cache.reference(case)[1], runners))
        text = report.write(outcomes, setting, Path(options.out))  # after every race, so that a stopped run leaves some
    report.draw(outcomes, Path(options.out))
    print(text)
    return 0 if all(outcome.runners[0].arrived for outcome in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
