"""Reading an edge list that need not fit in memory, on any number of processes, through files in a shared folder.

1. Each process reads its pieces of the input, and spills them as chunks: links, with the distinct names of their ends.
2. Names are cut into sorted ranges, the buckets. One process numbers each bucket's names.
3. Each chunk's links are given those numbers, and are sorted into the buckets of their sources.
4. Each bucket's links become rows of the link matrix.

Only the process that wrote a chunk's files reads them, and it hands each bucket its part in a message. So the
files opened grow as the processes do, not as their square. A process holds about one chunk or one bucket at a time.
"""
