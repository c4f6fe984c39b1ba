"""A table with its owner's original column names and data types, as their own estimator expects it."""

from typing import Any

import pandas as pd

from jaxcpi.tables.table import Table


def own_frame(table: Table) -> pd.DataFrame:
    """The frame that the user passed. For a file, the frame that pandas would read from a tidy version of it."""
    if table.source is not None:
        return (table.source if isinstance(table.source, pd.DataFrame) else table.source.to_pandas()).reset_index(
            drop=True
        )
    texts = [name for name, kind in table.frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)]
    return table.frame.astype(dict.fromkeys(texts, "str"))


def own_names(table: Table) -> dict[str, Any]:
    """Map each column's name in the table to its name in the user's frame."""
    names = table.kinds if table.source is None else getattr(table.source, "column_names", table.source.columns)
    return dict(zip(table.kinds, names, strict=True))
