"""The command as a process: Ctrl-C, its encoding, its cache, and a cluster with no workers."""

import gc
import io
import os
import signal
import subprocess
import sys
import time
import types

import pytest
from support import ROOT, environment

from jaxcache import InputError, interrupts
from jaxcache.cli import main
from jaxcache.store import user_code
from jaxcache.sweeps import cluster

# Ctrl-C at the moment when a module is first looked for.
STRIKE = """
import os, runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Strike:
    def find_spec(name, *rest):
        if name == "{}":
            os.kill(os.getpid(), signal.SIGINT)
sys.meta_path.insert(0, Strike)
"""


@pytest.mark.parametrize("start", [["-m", "jaxcache", "sweep"], [ROOT / "sweeps" / "grid.py"]])
def test_ctrl_c_while_a_commands_modules_load(tmp_path, start):
    (tmp_path / "sitecustomize.py").write_text(STRIKE.format("jaxcache.cli.sweep"))
    variables = environment() | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    arguments = [sys.executable, *start, "--experiments", "0"]
    done = subprocess.run(arguments, env=variables, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, f"jaxcache: {interrupts.MESSAGE}\n")


def test_ctrl_c_in_a_callback_is_not_lost():
    def strike(*_):
        gc.callbacks.remove(strike)
        raise KeyboardInterrupt

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), interrupts.raised():
            gc.callbacks.append(strike)
            gc.collect()
            for _ in range(1000):
                time.sleep(0.01)
    finally:
        signal.signal(signal.SIGINT, usual)


def test_output_that_has_no_greek(monkeypatch):
    monkeypatch.setattr(
        sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252", write_through=True)
    )
    monkeypatch.setattr("jaxcache.cli.paper.Paper.run", lambda self: print("γ ± 1", end=""))
    main(["paper"])
    assert written.getvalue().decode("cp1252") == "\\u03b3 ± 1"


CACHED = """
import pathlib, sys, jax, numpy
from jaxcache.cli import main, plot
from jaxcache.engine import compilation_cache
compilation_cache.MAX_BYTES = 30_000
folder = pathlib.Path(sys.argv[1])
def run(power):
    jax.clear_caches()
    assert jax.jit(lambda x: x**power)(numpy.ones(())).item() == 1
    return list(folder.glob("*-cache"))

def as_a_command(flags):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    sizes = [sum(entry.stat().st_size for entry in run(power)) for power in range(3, 30)]
    assert 15_000 < sizes[-1] and max(sizes) <= 30_000 and len(run(2)) < 26, sizes
    print("done")

plot.Plot.run = as_a_command
main(["plot", "."])
"""


@pytest.mark.slow
def test_the_compilation_cache_has_a_limit(tmp_path):
    variables = {
        name: value for name, value in environment().items() if name != "JAX_COMPILATION_CACHE_DIR"
    }
    arguments = [sys.executable, "-c", CACHED, tmp_path / "jaxcache"]
    done = subprocess.run(
        arguments, env=variables | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.stdout == "done\n", done.stderr
    assert "Warning" not in done.stderr


def test_a_cluster_without_workers_is_mentioned_once(monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE", 0)
    workers = [{"one": 1}, {}, {}, {}, {"another": 1}]
    future = types.SimpleNamespace(done=lambda: not workers, result=lambda: (1, 2))
    client = types.SimpleNamespace(
        submit=lambda *_, **__: future, nthreads=lambda: workers.pop(0), status="running"
    )
    assert cluster.Cluster(client).call(tuple, [1, 2]) == (1, 2)
    assert capsys.readouterr().err.count("has no workers") == 1


def test_a_scheduler_that_is_lost_before_any_batch():
    distributed = pytest.importorskip("distributed")

    def submit(*arguments, **options):
        raise distributed.comm.CommClosedError("closed")

    with pytest.raises(InputError, match="The cluster failed: closed"):
        cluster.Cluster(types.SimpleNamespace(submit=submit)).call(tuple)


OWN = """
import jaxcache as jc

class Unscheduled(jc.CountingPolicy):
    pass

class Branching(jc.Myopic):
    def score(self, facts, state, key, period, cached):
        return facts.sizes if period < 5 else -facts.sizes
"""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "tune --import own.py Unscheduled() --files 12",
            "Unscheduled has no schedule. Define that in it, as in",
        ),
        ("replay --import own.py --import own.py no.log --seed 1", "no.log: No such file"),
        (
            "sweep --import own.py --policy Branching() --files 12",
            "own.py, line 9: Attempted boolean conversion",
        ),
        ("sweep --policy LRU()", 'Give it feedback="full"'),
        ("sweep --eviction LRU --no-eviction", "Both --eviction and --no-eviction"),
        ("sweep --solver CUCB()", "CUCB() is not a solver"),
        ("plot .", "several sweeps. Give one of them: a"),
    ],
)
def test_a_newcomers_slips(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(user_code, "SOURCES", {})
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "a" / "b").mkdir(parents=True)
    (tmp_path / "a" / "b" / "sweep.json").touch()
    with pytest.raises(SystemExit):
        main(arguments.split())
    assert message in capsys.readouterr().err
