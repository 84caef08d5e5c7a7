"""What the user says that the agents should reach. Only the observer ever sees it."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError, counted
from p2p.graph.model import Graph


def read_target(graph: Graph, config: Config, columns: int) -> Array | None:
    """Return one row for all agents, or a row for each. The mean is None, as it depends on who is there."""
    target, agents = config.target, graph.page_count
    if target is None or target == "mean":
        return None
    if isinstance(target, str):
        from p2p.graph.page_files import read_target_file

        values = read_target_file(target, graph, config, columns)
    else:
        try:
            values = np.array(target, np.float64)
        except (ValueError, TypeError):
            raise InputError("target: give mean, a file, a number, or an array of numbers") from None
    if not np.isfinite(values).all():
        raise InputError("target: has a value that is not finite")
    if values.size == 1 or values.shape in ((columns,), (1, columns)):
        return np.broadcast_to(values.ravel(), (1, columns)).copy()
    if values.shape == (agents, columns) or (columns == 1 and values.shape == (agents,)):
        rows = values.reshape(agents, columns)
        return rows[:1] if (rows == rows[0]).all() else rows
    raise InputError(
        f"target: has shape {values.shape}, but there are {counted(agents, 'agent')} with "
        f"{counted(columns, 'column')}; give one number, one for each column, or a row for each agent"
    )
