"""Random faults against live matches: python -m tests.faults.soak [--faults 200] [--seed 0] [--jobs 3]"""

import argparse
import asyncio
import shutil
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from random import Random
from types import SimpleNamespace

import stamina

from simulator.rig.deployment import deployment
from tests.faults.faults import BY_TOPOLOGY
from tests.faults.match import scripted
from tests.support.live import embedded

FAULTS_PER_MATCH = 17


@contextmanager
def started(directory, topology, replicas):
    """What the faults strike, and its broker's address."""
    # Snapshots are taken often, so that faults land in and between them.
    if topology == "embedded":
        with embedded(directory, snapshot_seconds=0.02) as (replica, broker):
            yield SimpleNamespace(replicas=[replica]), broker
    else:
        with deployment(directory, topology, replicas, snapshot_seconds=0.02) as running:
            yield running, running.broker.url()


async def survive(directory, topology, faults, chance, scheme="universal", replicas=2):
    """Strike with each fault in turn, at random moments. Returns the match, once it has been checked."""
    with started(directory, topology, replicas) as (running, broker):
        async with scripted(running.replicas[0], broker, scheme=scheme) as match, match.on_air():
            for fault in faults:
                await asyncio.sleep(chance.uniform(0.3, 1.5))
                await asyncio.to_thread(fault, running, chance, match)
        for replica in running.replicas:
            await asyncio.to_thread(replica.until_ready)
            assert "Traceback" not in replica.log.read_text(), replica.log.read_text()[-3000:]
    return match


def one_match(number, count, seed):
    stamina.instrumentation.set_on_retry_hooks([])
    chance, began = Random(f"{seed} {number}"), time.monotonic()
    # `wald` is slow to catch accounts that start late, as these do, so its matches have few disconnects.
    topology, scheme = list(BY_TOPOLOGY)[number % len(BY_TOPOLOGY)], "universal" if number % 4 else "wald"
    faults = chance.choices(BY_TOPOLOGY[topology], k=count)
    directory = Path(tempfile.mkdtemp(prefix="tracer-soak-"))
    try:
        match = asyncio.run(survive(directory, topology, faults, chance, scheme))
    except Exception as failure:
        failure.add_note(f"The logs are in {directory}. Play it again with --match {number}.")
        raise
    shutil.rmtree(directory)
    print(
        f"Survived {count} faults on {topology} Redis under {scheme}: {len(match.sent):,} messages, "
        f"{len(match.heard)} disconnects, {time.monotonic() - began:.0f} s",
        flush=True,
    )
    return Counter(fault.__name__ for fault in faults)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=3, help="matches at once")
    parser.add_argument("--match", type=int, help="play this one alone")
    arguments = parser.parse_args()
    counts = [min(FAULTS_PER_MATCH, left) for left in range(arguments.faults, 0, -FAULTS_PER_MATCH)]
    numbers = range(len(counts)) if arguments.match is None else [arguments.match]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        struck = sum(
            pool.map(one_match, numbers, [counts[each] for each in numbers], repeat(arguments.seed)), Counter()
        )
    print(f"Survived all {struck.total()} faults: {dict(struck)}")
