"""The results as JSON, as Markdown tables and as plots of error against time."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from experiments.race.cases import ACCURACY, RACES
from experiments.race.peers import PEERS
from experiments.race.timing import Runner

_TITLES = {"recon": "recon", **{name: peer.title for name, peer in PEERS.items()}}
_COLOURS = dict(zip(_TITLES, ("#d55e00", "#999999", "#0072b2", "#009e73", "#cc79a7"), strict=True))


@dataclass
class Outcome:
    race: str
    image_bytes: int
    reference: dict[str, Any]
    runners: list[Runner]  # ours first

    def lead(self) -> tuple[float, bool] | None:
        """The fastest peer's time over ours, and whether that is only a lower bound. None if we missed the line."""
        ours, *peers = self.runners
        if not peers or not ours.arrived:
            return None
        fastest = min(peers, key=lambda peer: peer.seconds)
        return fastest.seconds / ours.seconds, not fastest.arrived


def write(outcomes: list[Outcome], setting: dict[str, Any], folder: Path) -> str:
    """Write results.json and results.md, and return the latter."""
    records = [
        {
            **asdict(outcome),
            "runners": [{**asdict(r), "seconds": r.seconds, "arrived": r.arrived} for r in outcome.runners],
            **dict(zip(("lead", "lead_is_lower_bound"), outcome.lead() or (None, None), strict=True)),
        }
        for outcome in outcomes
    ]
    (folder / "results.json").write_text(json.dumps({"setting": setting, "races": records}, indent=1))
    text = markdown(outcomes, setting)
    (folder / "results.md").write_text(text, encoding="utf-8")
    return text


def draw(outcomes: list[Outcome], folder: Path) -> None:
    """Plot each race in which a peer ran, and all of them together."""
    contested = [outcome for outcome in outcomes if len(outcome.runners) > 1]
    for outcome in contested:
        plot([outcome], folder / f"{outcome.race}.png")
    if len(contested) > 1:
        plot(contested, folder / "all.png")


def markdown(outcomes: list[Outcome], setting: dict[str, Any]) -> str:
    names = [name for name in _TITLES if any(r.name == name for outcome in outcomes for r in outcome.runners)]
    summary, details = [], []
    for outcome in outcomes:
        title, lead = RACES[outcome.race].title, outcome.lead()
        times = {runner.name: _time(runner) for runner in outcome.runners}
        ratio = "–" if lead is None else f"{'over ' if lead[1] else ''}{math.floor(10 * lead[0]) / 10}×"
        hindsight = outcome.runners[0].hindsight
        early = "–" if hindsight is None else f"{_duration(hindsight[1])}, {hindsight[0]} iterations"
        summary.append([title, *(times.get(name, "–") for name in names), ratio, early])
        details += [[title, *_details(runner, outcome.image_bytes)] for runner in outcome.runners]
    columns = ["Side", "Algorithm", "Steps", "Iterations", "RMS error", "Time", "Runs", "Cold start", "Peak memory"]
    parts = [
        f"Median time to come within RMS {ACCURACY:g} of the minimiser. A dash: no solver for that objective.",
        _table(["Race", *(_TITLES[name] for name in names), "Lead over the fastest", "recon in hindsight"], summary),
        "Cold start is what imports, compilation and the first call add to a warm call, with numba's cache filled.\n"
        "Peak memory is the growth of the resident set during a call, also given in arrays of the data's size.\n"
        "A peer's set-up is not in its time.",
        _table(["Race", *columns], details),
        "\n".join(f"- {key}: {value}" for key, value in setting.items()),
    ]
    return "\n\n".join(parts) + "\n"


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _time(runner: Runner) -> str:
    return _duration(runner.seconds) if runner.arrived else f"not there after {_duration(runner.seconds)}"


def _details(runner: Runner, image_bytes: int) -> list[str]:
    peak = runner.peak_bytes
    return [
        f"{_TITLES[runner.name]} ({runner.device})",
        runner.algorithm,
        ", ".join(f"{name} {value:.3g}" for name, value in runner.steps.items()) or "none",
        str(runner.iterations),
        f"{runner.error:.2e}",
        _time(runner),
        str(len(runner.times)),
        "not measured" if runner.cold_seconds is None else f"{runner.cold_seconds:.1f} s",
        "not measured" if peak is None else f"{peak / 2**20:.0f} MiB ({peak / image_bytes:.1f})",
    ]


def plot(outcomes: list[Outcome], path: Path) -> None:
    from matplotlib.figure import Figure

    columns = min(len(outcomes), 2)
    rows = math.ceil(len(outcomes) / columns)
    figure = Figure(figsize=(6.4 * columns, 3.6 * rows), layout="constrained")
    for index, outcome in enumerate(outcomes, 1):
        axes = figure.add_subplot(rows, columns, index)
        for runner in outcome.runners:
            trace, colour, ours = runner.trace, _COLOURS[runner.name], runner.name == "recon"
            # Each curve ends at its median time. Our points are whole calls; a peer's one traced run is rescaled.
            if ours:
                seconds = [*trace.seconds, runner.seconds]
            else:
                seconds = [runner.seconds * min(time / trace.seconds[-1], 1) for time in trace.seconds]
            errors = [*trace.errors, runner.error] if ours else trace.errors
            axes.loglog(seconds, errors, color=colour, linewidth=2.5 if ours else 1.5)
            label = f"{_TITLES[runner.name]}: {_time(runner)}"
            axes.plot(runner.seconds, runner.error, "o" if runner.arrived else "x", color=colour, label=label)
        axes.axhline(ACCURACY, color="black", linewidth=0.8, linestyle="--")
        axes.set(title=RACES[outcome.race].title, xlabel="Seconds", ylabel="RMS distance to the minimiser")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize="small", loc="upper right")
    figure.savefig(path, dpi=130)
