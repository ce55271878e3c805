"""Tell a file's format from its first bytes, and read the formats that are not text."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy

from jaxcache.errors import InputError, import_extra, unknown
from jaxcache.logs import files
from jaxcache.logs.names import named_roles
from jaxcache.logs.options import EmptyFile, Options, Stop
from jaxcache.logs.source import BATCH_ROWS, Source, table_source
from jaxcache.logs.text import field_source, text_source
from jaxcache.store.text import encoding_of

HEAD_BYTES = 2**16
_MAGIC = {b"PAR1\x15": "parquet", b"\x93NUMPY": "npy", b"MATLAB 5.0 MAT": "mat"}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code. Save it as .npy or CSV",
    b"MATLAB 7.3": "a MAT-file of version 7.3. Save it with -v7",
    b"\x89HDF": "an HDF5 file. Load its arrays with h5py, and give them to read_log",
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file. Save it as .xlsx or CSV",
}
_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def file_source(path: Path, options: Options) -> Source:
    """The file at `path`, in columns."""
    head = next(files.blocks(path, HEAD_BYTES), b"")
    if not head:
        raise EmptyFile
    for magic, what in _REFUSED.items():
        if re.match(magic, head) and not _holds_records(head):
            raise InputError(f"It is {what}.")
    kind = _binary_format(path, head) or options.format
    if kind == "parquet":
        return field_source(_parquet(path), options)
    if kind == "oraclegeneral":
        return _oracle_general(path)
    if kind in ("npy", "mat"):
        return _arrays(path, kind, options)
    if kind == "xlsx":
        return _workbook(path, options)
    encoding = options.encoding or encoding_of(_whole_characters(head))
    controls = re.findall("[\0-\b\x0e-\x1a]", head.decode(encoding, "replace"))
    if len(controls) > len(head) / 25:
        raise InputError(
            "It is not text, and not Parquet, oracleGeneral, NumPy, MATLAB or Excel. "
            "Load its ids yourself, and give the array to read_log."
        )
    source = text_source(lambda: files.lines(path, encoding), options)
    source.detected["encoding"] = encoding
    return field_source(source, options)


def _whole_characters(head: bytes) -> bytes:
    """The head, less a character that its end may have cut. No encoding has units over 4 bytes."""
    end = len(head)
    while len(head) == HEAD_BYTES and end > 4 and head[end - 1] > 127:
        end -= 4
    return head[:end]


def _binary_format(path: Path, head: bytes) -> str | None:
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    if head.startswith(files.ZIP):
        return files.zipped_format(path)
    return "oraclegeneral" if _holds_records(head) else None


def _holds_records(head: bytes) -> bool:
    """Whether each record ends in a next access: a position, -1 or the largest int64."""
    records = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)
    following = records["next"]
    plausible = ((following >= -1) & (following < 2**40)) | (following == 2**63 - 1)
    # A bare vector of small int64 would pass too, but has neither a last access nor rising times.
    last = (following == -1) | (following == 2**63 - 1)
    rising = (records["time"][1:] >= records["time"][:-1]).all()
    return bool(following.any() and plausible.all() and (last.any() or rising))


def _oracle_general(path: Path) -> Source:
    names = ["time", "id", "size"]

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        for number, block in enumerate(files.blocks(path, BATCH_ROWS * _RECORD.itemsize)):
            missing = -len(block) % _RECORD.itemsize
            records = np.frombuffer(block + bytes(missing), _RECORD)
            rows = pd.RangeIndex(len(records)) + number * BATCH_ROWS + 1
            batch = pd.DataFrame({at: records[names[at]] for at in positions}, rows)
            if missing:
                batch["flaw"] = pd.Series("cut last record", rows[-1:])
            yield batch

    return Source(names, batches, {"format": "oraclegeneral"}, {"time_unit": "s"}, stated=True)


def _parquet(path: Path) -> Source:
    with files.reading("a plain Parquet file"):
        schema = pq.read_schema(path)
        rows = pq.read_metadata(path).num_rows
    if rows > 2**32:
        raise InputError(f"Its {rows:,} rows pass the limit of 2^32. Take a part.")

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        first = 1
        names = {at: schema.names[at] for at in positions}
        with files.reading("a plain Parquet file"), pq.ParquetFile(path) as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=list(names.values())):
                index = pd.RangeIndex(first, first + len(batch))
                yield pd.DataFrame({at: _column(batch[names[at]], index) for at in positions})
                first += len(batch)

    return Source(schema.names, batches, {"format": "parquet"})


def _column(array: pa.Array, index: pd.Index) -> pd.Series:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_timestamp(array.type):
        return array.to_pandas().set_axis(index)
    if pa.types.is_nested(array.type):
        return pd.Series(array.to_pylist(), index, object)
    if pa.types.is_temporal(array.type):
        array = array.cast(pa.string())
    return files.series(array, index)


def _arrays(path: Path, kind: str, options: Options) -> Source:
    """Vectors of one length are the columns of a table. Otherwise one variable is the log."""
    content = io.BytesIO(b"".join(files.blocks(path, files.BLOCK_BYTES)))
    with files.reading("a file of numbers or text, with no pickle"):
        if kind == "mat":
            loaded = scipy.io.loadmat(content, simplify_cells=True)
        else:
            loaded = np.load(content, allow_pickle=False)
        variables: dict[str, Any] = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    arrays: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        if scipy.sparse.issparse(value):
            files.check_size(8 * value.shape[0] * value.shape[1], path)
            value = value.toarray()
        if isinstance(value, dict):  # a struct
            arrays |= {part: np.squeeze(each) for part, each in value.items()}
        elif not name.startswith("__"):
            arrays[name] = np.squeeze(value)
    arrays = {name: array for name, array in arrays.items() if array.ndim} or arrays
    shapes = {array.shape for array in arrays.values()}
    is_table = len(arrays) > 1 and len(shapes) == 1 and len(shapes.pop()) == 1
    if is_table and not options.field:
        return table_source(arrays, kind)
    return table_source(_chosen(arrays, "variable", options), kind)


def _workbook(path: Path, options: Options) -> Source:
    """A sheet is read as the CSV that it would be saved as, with its titles and empty rows."""
    import_extra("openpyxl", "logs")
    with files.reading("an Excel workbook"), path.open("rb") as file:
        sheets = pd.read_excel(
            file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    sheets = {title: sheet for title, sheet in sheets.items() if sheet.size}
    if not options.field:
        logs = {title: sheet for title, sheet in sheets.items() if _names_ids(sheet)}
        sheets = logs or sheets
    lines = _chosen(sheets, "sheet", options).to_csv(header=False, index=False).splitlines()
    block = files.series(lines, np.arange(1, len(lines) + 1))
    source = text_source(lambda: iter([block]), options)
    source.detected["format"] = "xlsx"
    return source


def _names_ids(sheet: pd.DataFrame) -> bool:
    rows = sheet.head(20).to_numpy(str).tolist()
    return any("id" in named_roles(row) for row in rows)


def _chosen(parts: dict[str, Any], kind: str, options: Options) -> Any:
    if options.field:
        if options.field not in parts:
            raise unknown(kind, options.field, parts)
        return parts[options.field]
    if not parts:
        raise EmptyFile
    if len(parts) > 1:
        names = ", ".join(map(repr, list(parts)[:20]))
        reason = f"It has several {kind}s, {names}, and --field says which is the log."
        raise Stop(reason, field="NAME")
    return next(iter(parts.values()))
