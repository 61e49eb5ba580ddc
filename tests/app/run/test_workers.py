import socket

import pytest

from recon import cluster
from recon.app.run import main
from tests.app.run.helpers import QUICK, figures, make_folder, run

pytest.importorskip("distributed")


def test_workers_and_batches_change_no_figure(tmp_path):
    make_folder(tmp_path / "in", [f"{number}.png" for number in range(7)])
    words = *QUICK, "data=folder", f"data.path={tmp_path / 'in'}", "baselines=[wavelet]"
    net = "{_target_: torch.nn.Conv2d, in_channels: 1, out_channels: 1, kernel_size: 1}"
    words += (f"+methods={{recon: {{}}, Net: {net}}}",)
    serial = {stream: run(tmp_path / stream, *words, f"degradation.stream={stream}") for stream in ("image", "set")}
    with cluster.connect(workers=2) as client:
        joined = run(tmp_path / "joined", *words, "degradation.stream=set", "--scheduler", client.scheduler.address)
        one = *words, "data.limit=1", "solver=dask", "solver.workers=null"
        blocks = run(tmp_path / "blocks", *one, f"solver.executor={client.scheduler.address}")
    assert float(blocks[0]["psnr"]) == pytest.approx(float(serial["image"][0]["psnr"]), abs=0.1)
    started = run(tmp_path / "started", *words, "--workers", 1, "batch_size=3")
    assert list(figures(joined).items()) == list(figures(serial["set"]).items())
    assert list(figures(started).items()) == list(figures(serial["image"]).items())
    for path in (tmp_path / "set" / "restored" / "recon").iterdir():
        assert (tmp_path / "joined" / "restored" / "recon" / path.name).read_bytes() == path.read_bytes()


def test_a_scheduler_that_is_not_listening(tmp_path, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert main([f"scheduler=tcp://127.0.0.1:{closed.getsockname()[1]}", f"hydra.run.dir={tmp_path}"]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "no Dask scheduler is listening" in line
