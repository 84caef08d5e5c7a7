"""A whole job, from its settings to its run file."""
