"""Files with a line for each of the site's rows, which stay in its output folder."""

from collections.abc import Callable, Iterable
from urllib.parse import quote

from thinwire_common.arrays import Array
from thinwire_common.files import make_folder, written_atomically
from thinwire_server.session import Session


def write_rows(
    session: Session, kind: str, names: list[str], blocks: Callable[[], Iterable[Array]]
) -> str:
    """Returns the file's name, which is empty if the site has no folder for it."""
    if not (folder := session.site.output_folder):
        return ""
    from thinwire_data import csv_file

    make_folder(folder, "the output folder")
    name = f"{quote(session.dataset_name, safe='')}-{session.run:016x}.{kind}.csv"
    labels, start = session.shard.table.rows, 0
    with written_atomically(folder / name) as file:
        csv_file.write_header(file, ["row"] * (labels is not None) + names)
        for block in blocks():
            own = [] if labels is None else [labels[start : start + len(block)]]
            csv_file.write_rows(file, own, block)
            start += len(block)
    return name
