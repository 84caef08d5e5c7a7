"""How `--help` groups the settings, and its examples."""

_TOPICS = {
    "the graph": "graph pages teleport graph_seed",
    "servers": "ranks simulate groups partition whole_components mirrors route",
    "the protocol": "protocol damping initial payload parameters seed",
    "when to stop": "tol rounds control",
    "faults and the network": "faults network schedule lead real_time message_limit",
    "a web and servers that change": "changes change_step give_up_after",
    "output": "out force json quiet reference trajectory watch metrics sample_every snapshot_every",
    "long runs": "checkpoint_every walltime survive",
    "gossip and two-state": "rule wake window",
    "consensus": "pattern pattern_order weights target trim allow_disconnected",
    "aggregate": "delta epsilon refine global_step",
    "the link matrix": "dangling self_loops duplicates undirected unweighted transpose component",
    "if a file is not read as you meant": "format header source_column target_column weight_column kind_column keep "
    "nofollow names sheet variable encoding delimiter decimal quotes",
}
TOPICS = {title: keys.split() for title, keys in _TOPICS.items()}

EXAMPLES = {
    "run": """examples:
  p2p run --graph links.csv --ranks 4
  p2p run --graph web:5000 --simulate 16 --protocol gossip --rounds 2000
  p2p run --graph web:5000 --simulate 4 --faults 'loss = 0.3, delay = [0, 5]'
  p2p run --graph ring:50 --simulate 5 --protocol average --network 'latency = 0.04'
  mpirun -n 8 p2p run configs/push.toml --out push.h5""",
    "sweep": """example:
  p2p sweep configs/sweep-loss.toml --out loss --jobs 2""",
}
