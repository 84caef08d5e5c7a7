"""An edge list in Parquet."""

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from p2p.config.schema import GraphOptions
from p2p.graph.model import LinkList, Provenance
from p2p.graph.source import Source
from p2p.graph.tables.links import choose_columns
from p2p.graph.tables.numbering import Numbering, number_integers
from p2p.graph.tables.numbers import check_amounts, first_true
from p2p.graph.tables.table import Table


def read_parquet(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    packed = source.buffer()
    with source.parsing("Parquet edge list"):
        file = parquet.ParquetFile(packed)
        if not file.metadata.num_rows:
            raise source.error(None, "the file is empty")
        source.check_expansion(file.metadata.num_rows, len(packed.getbuffer()))
        # pandas stores its index as a column.
        header = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        chosen = choose_columns(Table(source, ",", header, 0, [], ""), options)
        wanted = [header[at] for at in (chosen.source, chosen.target, chosen.weight) if at is not None]
        table = file.read(wanted)
        columns = [table[name].combine_chunks() for name in wanted]
        for name, column in zip(wanted, columns):
            if (missing := first_true(column.is_null())) is not None:
                raise source.error(None, f"row {missing + 1} has no {name!r}")
        if all(pa.types.is_integer(column.type) for column in columns[:2]):
            links = number_integers(*(np.array(column.cast(pa.int64())) for column in columns[:2]))
        else:
            numbering = Numbering()
            for column in columns[:2]:
                numbering.add(column.cast(pa.large_string()))
            names, (sources, targets) = numbering.finish()
            links = LinkList(names, sources, targets)
        if len(columns) == 3:
            links.weights = check_amounts(source, np.array(columns[2].cast(pa.float64())), None, "weight")
    return links
