"""Real processes that are killed, fill the disk, meet each other, or spread over workers."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr
from support import command, environment, run_command

import jaxcache as jc
from jaxcache.cli import main

POLICY = """
import sys
import time

import jaxcache as jc
from jaxcache.sweeps import chunks

if "pytest" not in sys.modules:  # Slow writes, so that a test can strike between two.
    chunks.write = lambda *arguments, write=chunks.write: time.sleep(0.3) or write(*arguments)


class Own(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(10)

    def score(self, facts, state, key, period, cached):
        return state.demand(facts) + 1 / (1.0 + state.periods)
"""
CHUNKS = 6


def arguments(folder, out):
    """Each schedule is a chunk. Seven experiments divide evenly among no devices."""
    policy = f"Own(Every({list(range(1, CHUNKS + 1))}))"
    text = "--files 12 --capacity 40 --horizon 100 --experiments 7 --baseline Greedy()"
    flags = text.split()
    return ["sweep", "--import", folder / "own.py", "--policy", policy, *flags, "--out", out]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resume")
    (folder / "own.py").write_text(POLICY)
    run_command(*arguments(folder, folder / "unbroken"), check=True)
    return folder


def stored(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("chunks/*.npz")}


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def started(arguments, **options):
    with subprocess.Popen(
        arguments, env=environment(), text=True, **{"stderr": subprocess.PIPE} | options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_interrupt_kill_and_a_second_run(folder, tmp_path, capsys):
    flags = arguments(folder, tmp_path)
    with started(command(*flags)) as process:
        wait_for(lambda: stored(tmp_path), process)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130
    assert "run the same command to go on" in errors
    assert "Traceback" not in errors

    first = stored(tmp_path)
    with started(command(*flags)) as process:
        wait_for(lambda: len(stored(tmp_path)) > len(first), process)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(SystemExit):
            main(list(map(str, flags)))
        assert "Another run is using" in capsys.readouterr().err

    kept, partial, unbroken = stored(tmp_path), jc.load(tmp_path), jc.load(folder / "unbroken")
    assert partial.efficiency.count() == 7 * len(kept) < 7 * CHUNKS
    xr.testing.assert_equal(partial.efficiency.fillna(unbroken.efficiency), unbroken.efficiency)
    run_command(*flags, check=True)
    xr.testing.assert_identical(jc.load(tmp_path), unbroken)
    assert stored(tmp_path).items() >= kept.items() >= first.items()


@pytest.mark.usefixtures("drawn")
@pytest.mark.parametrize("writes", range(5))
def test_a_disk_that_fills_at_any_write(tmp_path, monkeypatch, capsys, writes):
    settings = {
        "files": 12,
        "horizon": 200,
        "experiments": 4,
        "policy": "EpsilonGreedy(0.1, Every([5, 6]))",
    }
    flags = [
        "sweep",
        *(text for name, value in settings.items() for text in (f"--{name}", str(value))),
    ]
    left = iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(os, "fsync", fsync)
        main([*flags, "--out", str(tmp_path)])
    assert "Free some space" in capsys.readouterr().err
    assert len(stored(tmp_path)) == min(max(writes - 1, 0), 2)
    main([*flags, "--out", str(tmp_path)])
    xr.testing.assert_identical(jc.load(tmp_path), jc.sweep(**settings, progress=False))
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.slow
def test_changed_code_is_refused(folder, tmp_path):
    (tmp_path / "own.py").write_text(POLICY.replace("1 / (", "2 / ("))
    assert "behind Own(Every(" in run_command(*arguments(tmp_path, folder / "unbroken")).stderr


@pytest.mark.slow
@pytest.mark.parametrize("devices", [2, 4])
def test_devices_change_nothing(folder, tmp_path, devices):
    assert (
        f"{devices} × cpu"
        in run_command(*arguments(folder, tmp_path), devices=devices, check=True).stderr
    )
    xr.testing.assert_identical(jc.load(tmp_path), jc.load(folder / "unbroken"))
    resumed = run_command(*arguments(folder, tmp_path), devices=1, check=True)
    assert f"{7 * CHUNKS} runs, {7 * CHUNKS} of them stored" in resumed.stderr


@contextlib.contextmanager
def cluster_of(count):
    """A client on this machine, with its workers' processes."""
    distributed = pytest.importorskip("distributed")
    with contextlib.ExitStack() as stack:
        cluster = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )
        client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        worker += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        worker += ["--dashboard-address", "127.0.0.1:0"]
        workers = [
            stack.enter_context(started(worker, stderr=subprocess.DEVNULL)) for _ in range(count)
        ]
        client.wait_for_workers(count, timeout=120)
        yield client, workers


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(folder, tmp_path):
    (tmp_path / "own.py").write_text(POLICY)
    out = tmp_path / "out"
    with cluster_of(2) as (client, workers):
        flags = [*arguments(tmp_path, out), "--scheduler", client.scheduler.address]
        with started(command(*flags)) as process:
            wait_for((out / "sweep.json").exists, process)
            (tmp_path / "own.py").unlink()  # The workers cannot have it from disk.
            wait_for(lambda: all(client.processing().values()), process)
            workers[0].kill()
            errors = process.communicate(timeout=240)[1]
    assert process.returncode == 0, errors
    assert "a Dask cluster of 2 workers" in errors
    xr.testing.assert_identical(jc.load(out), jc.load(folder / "unbroken"))


CLIENT = """
import sys, distributed, jax, pytest, jaxcache as jc
from jax._src import xla_bridge
from jaxcache.sweeps import report

def on_the_worker(code):
    client.run(exec, code, {})

def sweep():
    return jc.sweep(
        policy="Neural(hidden=0)", arrivals="Daily(25)", files=12, horizon=100, experiments=4,
        client=client, out=sys.argv[2],
    )

started = []
xla_bridge.register_backend_factory("card", lambda: started.append("card"), priority=500)
report.save_overview = lambda *arguments: None
client = distributed.Client(sys.argv[1])
on_the_worker(
    "from jaxcache.store import formats;"
    "formats.versions.__code__ = (lambda: {'jax': 'worker'}).__code__"
)
assert '"versions": [{"jax": "worker"}]' in sweep().attrs["config"]
on_the_worker("from jaxcache.policies import neural; neural._OFFSET = -400.0")
on_the_worker("import jax; jax.clear_caches()")
with pytest.raises(jc.InputError, match="have changed"):
    sweep()
assert not started
jax.devices()
assert started  # The program can still use its card.
"""


@pytest.mark.slow
def test_a_client_spares_its_card_and_stores_what_the_worker_ran(tmp_path):
    variables = {name: value for name, value in environment().items() if name != "JAX_PLATFORMS"}
    with cluster_of(1) as (client, _):
        arguments = [sys.executable, "-c", CLIENT, client.scheduler.address, tmp_path]
        done = subprocess.run(arguments, env=variables, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
