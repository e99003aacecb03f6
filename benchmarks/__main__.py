"""python -m benchmarks [NAME ...] [--write docs/figures/benchmarks.md]"""

import argparse
import asyncio
import inspect
from pathlib import Path
from typing import Any

import psutil

from benchmarks import (
    big_match,
    cdn,
    decoders,
    edge,
    endurance,
    enrolment,
    first_run,
    kernel,
    large_events,
    latency,
    origin,
    recovery,
    revocation,
    sharing,
    throughput,
    variants,
)
from benchmarks.video import (
    archive,
    catching,
    cost,
    escaping,
    marking,
    match_night,
    moving,
    quality,
    reading,
    removal,
    watcher,
)
from benchmarks.video import variants as video_variants
from simulator.study.doc_tables import markdown_table, replace_table

BENCHMARKS: dict[str, Any] = {
    "first-run": first_run.measure,
    "first-tests": first_run.tests,
    "kernel": kernel.measure,
    "decoders": decoders.measure,
    "throughput": throughput.measure,
    "latency": latency.measure,
    "recovery": recovery.measure,
    "feeds": big_match.measure,
    "real-time": big_match.real_time,
    "shared": big_match.shared,
    "enrolment": enrolment.measure,
    "endurance": endurance.measure,
    "edge": edge.measure,
    "cdn": cdn.measure,
    "origin": origin.measure,
    "sharing": sharing.measure,
    "tokens": edge.tokens,
    "revocation": revocation.measure,
    "large-events": large_events.measure,
    "video-quality": quality.measure,
    "video-reading": reading.measure,
    "video-moving": moving.measure,
    "video-escaping": escaping.measure,
    "video-catching": catching.measure,
    "video-live": catching.live,
    "video-cpu": cost.cpu,
    "video-memory": cost.memory,
    "video-removal": removal.measure,
    "marking-cpu": marking.cpu,
    "marking-delay": marking.delay,
    "marking-reading": marking.reading,
    "marking-quality": marking.quality,
    "marking-hdr": marking.hdr_visibility,
    "watcher-1080p50": marking.watcher,
    "archive": archive.measure,
    "archive-renditions": archive.renditions,
    "variants-cost": variants.measure,
    "variants-video": video_variants.measure,
    "variants-quality": video_variants.vmaf,
    "variants-live": video_variants.live,
    "watcher": watcher.measure,
    "match-night": match_night.measure,
}

parser = argparse.ArgumentParser(description="Run benchmarks on loopback. All of them need 20 GB of memory.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(BENCHMARKS)}")
parser.add_argument("--write", type=Path, metavar="PAGE", help="also replace the tables in this page")
arguments = parser.parse_args()
if unknown := set(arguments.names) - BENCHMARKS.keys():
    parser.error(f"there is no benchmark {unknown.pop()}")
for name in arguments.names or BENCHMARKS:
    measure = BENCHMARKS[name]
    psutil.cpu_times_percent()
    rows = asyncio.run(measure()) if inspect.iscoroutinefunction(measure) else measure()
    # On a virtual machine, a busy host spoils the figures.
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    print(f"{name}, with {stolen:.0f}% of the CPU time taken by the host\n{markdown_table(rows)}", flush=True)
    if arguments.write:
        replace_table(arguments.write, name, rows)
