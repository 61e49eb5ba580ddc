"""A real scheduler and two worker processes, on loopback."""

import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import PIL.Image
import psutil
import pytest
import tifffile

from recon.cluster import connect, spread
from tests.app.files.scenes import as_integers, contents, noisy, photograph, run, wait_until


@pytest.fixture(scope="module")
def client():
    with connect(workers=2) as client:
        yield client


def test_a_local_cluster_stays_on_loopback(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [connection for process in processes for connection in process.net_connections()]
    assert len(set(processes)) == 3
    assert {end.ip for connection in sockets for end in (connection.laddr, connection.raddr) if end} == {"127.0.0.1"}
    with socket.create_connection(("127.0.0.1", client.scheduler_info()["services"]["dashboard"])) as http:
        http.sendall(b"GET /info/main/workers.html HTTP/1.0\r\n\r\n")
        assert b" 404 " in http.recv(100)


def test_a_folder_over_workers_equals_a_serial_run(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    for seed, side in enumerate([40, 40, 40, 200]):
        PIL.Image.fromarray(as_integers(noisy(photograph(side, side), seed=seed))).save(f"in/{seed}.png")
    (tmp_path / "in" / "bad.png").write_text("not an image")
    words = ["denoise", "in", "--prior", "tv", "--memory", "3M", "-o"]
    assert run(*words, "serial") == 1
    serial = capsys.readouterr()
    assert run(*words, "spread", "--scheduler", client.scheduler.address) == 1
    spread = capsys.readouterr()
    assert contents(tmp_path / "spread") == contents(tmp_path / "serial")
    assert sorted(spread.out.replace("spread/", "serial/").splitlines()) == sorted(serial.out.splitlines())
    assert "tiles" in serial.out and serial.err.splitlines()[-1] == spread.err.splitlines()[-1]


def test_killing_a_worker_changes_nothing(client, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", as_integers(noisy(photograph(256, 256)), "uint16"))
    words = ["denoise", tmp_path / "in.tif", "--prior", "tv", "--tile", 32, "-o"]
    assert run(*words, tmp_path / "serial" / "out.tif") == 0
    out, victim = tmp_path / "spread", psutil.Process(min(client.run(os.getpid).values()))

    def kill():
        wait_until(lambda: any(out.glob("*/*/1_0.npy")))
        victim.kill()
        return len(list(out.glob("*/*/[0-9]*.npy")))

    with ThreadPoolExecutor(1) as pool:
        finished = pool.submit(kill)
        assert run(*words, out / "out.tif", "--scheduler", client.scheduler.address) == 0
    assert 0 < finished.result() < 64
    assert contents(out) == contents(tmp_path / "serial")


def test_a_closed_port_is_one_clear_line(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "in.tif", noisy(photograph()))
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert run("denoise", tmp_path / "in.tif", "-o", tmp_path / "out.tif", "--scheduler", address) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"no Dask scheduler is listening at {address}" in line


@pytest.mark.parametrize("options", [{"workers": 0}, {"scheduler": "http://127.0.0.1:1"}, {"scheduler": "127.0.0.1:x"}])
def test_bad_requests(options):
    with pytest.raises(ValueError, match="positive|HOST:PORT"), connect(**options):
        pass


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install .*\[dask\]"), connect(workers=1):
        pass


def test_each_worker_has_its_own_seat(client):
    def report(_):
        from recon.cluster import seat

        time.sleep(0.05)
        return os.getpid(), seat.get()

    assert sorted(seat for _, seat in {found for _, found in spread(client, report, range(8))}) == [0, 1]
