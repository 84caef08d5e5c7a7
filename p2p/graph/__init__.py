"""From a file or generator to a link matrix, groups, a partition and shards."""
