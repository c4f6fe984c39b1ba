"""scikit-learn models that were saved with skops. They are read as plain records, and never loaded."""

from jaxcpi.formats.damage import zip_members
from jaxcpi.formats.format import FilePath, Format, lazily


def _recognize(head: bytes, path: FilePath) -> bool:
    return "schema.json" in zip_members(head, path)


FORMAT = Format(
    name="skops",
    title="skops",
    recognize=_recognize,
    scan=lazily(f"{__name__}.scan", "scan_file"),
    clean=lazily(f"{__name__}.clean", "clean_file"),
)
