"""Check a real GPU or TPU against the CPU, and time it beside the host's cores and plain JAX."""

import json
import os
import subprocess
import sys
from typing import Any

import jax
import numpy as np
import plain_jax
import timing
import tyro

import jaxcache as jc

PLAIN = "The plain script"
POLICIES = {
    "`MCUCBSC(Every(10))`": jc.MCUCBSC(solver=jc.Greedy(), start="single"),
    "`AdaptiveUCB()`": jc.AdaptiveUCB(),
}


def measured(name: str, experiments: int, horizon: int) -> dict[str, Any]:
    """On this process's devices, with nothing cached."""
    jax.config.update("jax_enable_compilation_cache", False)
    found: dict[str, Any] = {"device": jax.devices()[0].device_kind}
    plain = jax.jit(jax.vmap(lambda seed: plain_jax.efficiency(seed, horizon // plain_jax.EPOCH)))

    def run() -> None:
        if name == PLAIN:
            found["efficiency"] = plain(np.arange(experiments)).tolist()
            return
        result = jc.simulate(
            jc.Scenario.zipf(), POLICIES[name], horizon, experiments, progress=False
        )
        found["efficiency"] = result.efficiency.tolist()
        found["requests"] = result.total_requests[:, -1].tolist()

    times = {"first": timing.seconds(run), "again": timing.seconds(run)}
    return found | times


def in_child(name: str, experiments: int, horizon: int, **variables: str) -> dict[str, Any]:
    """Only children start JAX, so that each has the whole card."""
    flags = ["--child", name, "--experiments", str(experiments), "--horizon", str(horizon)]
    output = subprocess.check_output([sys.executable, __file__, *flags], env=os.environ | variables)
    return json.loads(output)


def difference(card: dict[str, Any], host: dict[str, Any]) -> float:
    """In efficiency. A card's division is approximate, so runs part ways on near-ties."""
    if card["requests"] != host["requests"]:
        raise SystemExit("The card and the CPU drew different numbers of requests.")
    differences = np.subtract(card["efficiency"], host["efficiency"])
    if abs(differences.mean()) > 4 * differences.std() / len(differences) ** 0.5 + 1e-6:
        means = (np.mean(each["efficiency"]) for each in (card, host))
        raise SystemExit("The card's efficiency is {:.4%}, and the CPU's {:.4%}.".format(*means))
    return differences.mean()


def main(experiments: int = 500, horizon: int = 50_000, child: str = "") -> None:
    """Print the table. Without a card, JAXCACHE_PLATFORM=gpu tries its program on the CPU.

    Args:
        experiments: of each run.
        horizon: the number of periods.
        child: make only this measurement, and print it as JSON.
    """
    if child:
        return print(json.dumps(measured(child, experiments, horizon)))
    cores = str(len(os.sched_getaffinity(0)))
    on_host = {"JAX_PLATFORMS": "cpu", "JAXCACHE_PLATFORM": "cpu", "JAX_NUM_CPU_DEVICES": cores}
    rows = []
    for name in (*POLICIES, PLAIN):
        card = in_child(name, experiments, horizon)
        if card["device"] == "cpu" and not os.environ.get("JAXCACHE_PLATFORM"):
            raise SystemExit("JAX finds no card. Install it with: pip install -e '.[cuda12]'")
        row = [name, f"{card['first']:.1f}", f"{card['again']:.2f}", "", "", ""]
        if name != PLAIN:
            host = in_child(name, experiments, horizon, **on_host)
            row[3:] = (
                f"{host['first']:.1f}",
                f"{host['again']:.2f}",
                f"{difference(card, host):+.3%}",
            )
        rows.append(row)
    print(f"JAX {jax.__version__}; {experiments:,} experiments of {horizon:,} periods\n")
    places = card["device"], f"{cores} cores"
    times = [f"{place}, {call} call, s" for place in places for call in ("first", "second")]
    timing.print_table(["", *times, "Efficiency, card − CPU"], rows)


if __name__ == "__main__":
    tyro.cli(main)
