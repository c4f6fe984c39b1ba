"""What a skops file states: the same as the object that it holds."""

from jaxcpi.formats.format import FilePath
from jaxcpi.formats.objects.scan import scan_object
from jaxcpi.formats.scanning.columns import TracedColumns
from jaxcpi.formats.skops.read import archive_at
from jaxcpi.formats.statement import ScanResult
from jaxcpi.tables.spelling import quoted


def scan_file(found: ScanResult, path: FilePath, columns: TracedColumns) -> None:
    with archive_at(path) as archive:
        scan_object(found, archive.value(archive.schema))
        for name in archive.unused_members():
            found.add_unread(f"the file {quoted(name)} in its archive")
