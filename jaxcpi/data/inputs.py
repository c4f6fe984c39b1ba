"""Reading a file or a frame as a trained model needs it."""

from dataclasses import replace
from typing import Any

from jaxcpi.data.encoder import Encoder, OneHot, Scaled
from jaxcpi.errors import InputError
from jaxcpi.tables.cells import Cells
from jaxcpi.tables.kinds import Hints
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_cells, table_of
from jaxcpi.tables.spelling import find_name, is_missing, listing, suggestion
from jaxcpi.tables.table import Table


def read_inputs(source: Any, encoder: Encoder, options: ReadOptions | None = None) -> Table:
    """Read only a model's input columns, under its names and with its kinds, so that even one row reads right."""
    options = options or ReadOptions()
    notices: list[str] = []
    cells = read_cells(source, options, encoder.columns, notices)
    places = {name: place for place, name in enumerate(cells.names)}
    found = {name: name if name in places else find_name(name, cells.names) for name in encoder.columns}
    if absent := [name for name in found if found[name] is None]:
        spare = [name for name in cells.names if name not in found.values()]
        hint = suggestion(absent[0], spare, "other columns") if spare else ""
        if cells.names[0] == "column1":
            hint = "The data has no header: name its columns with --columns."
        raise InputError(
            f"The model needs the column(s) {listing(absent)}, which the data does not have. {hint}".strip()
        )
    chosen = [places[str(name)] for name in found.values()]
    pointed = {new for new, old in enumerate(chosen) if old in cells.pointed}
    cells = Cells(list(found), [cells.columns[place] for place in chosen], cells.layout, pointed=pointed)
    hints, real = {}, {}
    for part in encoder.parts:
        style = part.style if isinstance(part, Scaled) else None
        hints[part.name] = Hints(kind=part.kind, usual_decimal=style, usual_order=style)
        if isinstance(part, OneHot):
            real[part.name] = tuple(filter(is_missing, part.categories))
    options = replace(
        options,
        missing=(*options.missing, *encoder.missing),
        not_missing=(*options.not_missing, *encoder.not_missing),
    )
    return table_of(cells, options, hints, real, notices)
