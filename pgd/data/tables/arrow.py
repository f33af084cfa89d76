"""Parquet and Feather files, read by Arrow."""

from dataclasses import replace
from pathlib import Path

from pgd.data.tables.memory import from_memory
from pgd.data.tables.table import Table, check_size
from pgd.errors import PgdError

PARQUET = b"PAR1"
FEATHER = b"ARROW1"


def read_arrow(path: Path, content: bytes) -> Table:
    import pyarrow.ipc
    import pyarrow.parquet

    try:
        if content.startswith(PARQUET):
            file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
            rows = file.metadata.num_rows
            # Repeated values take next to no room in the file, and eight bytes each in memory.
            check_size(f"{path}, unpacked,", 8 * rows * file.metadata.num_columns, rows)
            groups = (file.metadata.row_group(index) for index in range(file.num_row_groups))
            check_size(f"{path}, unpacked,", sum(group.total_byte_size for group in groups))
            texts = [column.name for column in file.schema_arrow if "string" in str(column.type)]
            columns = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content), read_dictionary=texts).read()
        else:
            reader, size = pyarrow.ipc.open_file(content), 0
            for index in range(reader.num_record_batches):
                check_size(f"{path}, unpacked,", size := size + reader.get_batch(index).nbytes)
            columns = reader.read_all()
        table = from_memory(columns.to_pandas())
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise PgdError(f"{path} is a truncated or damaged Parquet or Feather file. Copy it again.") from error
    units = {column.name: (column.metadata or {}).get(b"units", "") for column in columns.schema}
    attrs = {at: {"units": units[name]} for at, name in enumerate(table.headings) if units.get(name)}
    return replace(table, source=str(path), attrs=table.attrs | attrs)
