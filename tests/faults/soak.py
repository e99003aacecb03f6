"""Random faults against live matches: python -m tests.faults.soak [--faults 200] [--seed 0]"""

import argparse
import asyncio
import tempfile
import time
from collections import Counter
from itertools import cycle
from pathlib import Path
from random import Random

from simulator.rig.deployment import deployment
from tests.faults.faults import BY_TOPOLOGY
from tests.faults.match import scripted

FAULTS_PER_MATCH = 17


async def survive(directory, topology, faults, chance, scheme="universal", replicas=2):
    """Strike with each fault in turn, at random moments. Returns the match, once it has been checked."""
    # Snapshots are taken often, so that faults land in and between them.
    with deployment(directory, topology, replicas, snapshot_seconds=0.02) as running:
        async with scripted(running.replicas[0], running.broker.url(), scheme=scheme) as match, match.on_air():
            for fault in faults:
                await asyncio.sleep(chance.uniform(0.3, 1.5))
                await asyncio.to_thread(fault, running, chance, match)
        for replica in running.replicas:
            await asyncio.to_thread(replica.until_ready)
            assert "Traceback" not in replica.log.read_text(), replica.log.read_text()[-3000:]
    return match


async def soak(total, seed):
    chance, struck = Random(seed), Counter()
    for topology, scheme in zip(cycle(BY_TOPOLOGY), cycle(["universal", "wald"])):
        faults = chance.choices(BY_TOPOLOGY[topology], k=min(FAULTS_PER_MATCH, total - struck.total()))
        if not faults:
            break
        began = time.monotonic()
        with tempfile.TemporaryDirectory(prefix="tracer-soak-") as directory:
            match = await survive(Path(directory), topology, faults, chance, scheme)
        struck.update(fault.__name__ for fault in faults)
        print(
            f"{struck.total()} faults survived; {topology}, {scheme}: {len(match.sent):,} messages, "
            f"{len(match.heard)} disconnects, {time.monotonic() - began:.0f} s",
            flush=True,
        )
    print(dict(struck))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    asyncio.run(soak(arguments.faults, arguments.seed))
