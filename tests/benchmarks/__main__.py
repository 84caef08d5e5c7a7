"""Measure us beside our peers, in one run: python -m tests.benchmarks [NAME...]"""

import os
import sys
import tempfile

from tests.benchmarks import changes, overheads, scale, simulator, speed, traffic

BENCHMARKS = {
    "speed": speed.against_peers,
    "loading": speed.loading,
    "traffic": traffic.against_power,
    "anderson": traffic.few_rounds,
    "aggregation": traffic.aggregation,
    "update": changes.update_of_a_crawl,
    "batches": changes.time_to_apply,
    "gossip": overheads.one_page_gossip,
    "consensus": overheads.consensus,
    "page-links": overheads.page_links,
    "checkpoints": overheads.checkpoints,
    "jobs": overheads.sweep_jobs,
    "whole": scale.whole_command,
    "first": scale.first_command,
    "growth": scale.growth,
    "simulator": simulator.against_a_release,
    "regions": simulator.cloud_regions,
    "servers": scale.many_servers,
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"benchmarks: {', '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            BENCHMARKS[name]()
            os.chdir("/")
