"""Python code for a model card, which turns a CSV file into the inputs of a library's own file."""

from collections.abc import Sequence

import pandas as pd

from jaxcpi.formats.columns import Columns, Feature

_RESPELLED = {
    "trimmed": ".str.strip()",
    "padded": '.str.strip().radd(" ")',
    "lower": ".str.strip().str.lower()",
    "upper": ".str.strip().str.upper()",
    "title": ".str.strip().str.title()",
    "whole": '.str.removesuffix(".0")',
    "decimal": '.map(lambda text: repr(float(text)), na_action="ignore")',
}


def input_code(columns: Columns, sample: pd.DataFrame) -> str:
    """It defines ``rows``, and ``offsets`` if the model has them. ``sample`` is a few rows as the model takes them."""
    layout = columns.layout or [_as_feature(columns, column, sample[own]) for column, own in columns.names.items()]
    texts = list(dict.fromkeys(each.column for each in layout if _is_text(each)))
    types = f", dtype=dict.fromkeys({texts!r}, str)" if texts else ""
    has_lists = any(each.categories and each.numbers is None and each.spelling is None for each in layout)
    lines = [
        f'table = pd.read_csv("rows.csv"{types})',
        "rows = pd.DataFrame({",
        *(f"    {each.name!r}: {_expression(each)}," for each in layout),
        "}).to_numpy()" if columns.unnamed and not has_lists else "})",
    ]
    if columns.offset is not None:
        lines.append(f"offsets = table[{columns.offset!r}].to_numpy()")
    return "\n".join(lines)


def _as_feature(columns: Columns, column: str, cells: pd.Series) -> Feature:
    feature = Feature(str(cells.name), column)
    if columns.hashed and cells.dtype.kind not in "biuf":
        return feature._replace(spelling="trimmed" if columns.parsed else "as written", fill="nan")
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return feature._replace(categories=tuple(cells.cat.categories.tolist()))
    return feature


def _values(feature: Feature) -> Sequence[object]:
    return [feature.category] if feature.category is not None else feature.categories or ()


def _is_text(feature: Feature) -> bool:
    return feature.spelling is not None or any(isinstance(value, str) for value in _values(feature))


def _expression(feature: Feature) -> str:
    code = f"table[{feature.column!r}]"
    if feature.spelling is not None:
        code += _RESPELLED.get(feature.spelling, "")
    elif (
        _is_text(feature) and not feature.exact and all(str(value) == str(value).strip() for value in _values(feature))
    ):
        code += ".str.strip()"
    if feature.fill is not None:
        code += f".fillna({feature.fill!r})"
    if feature.category is not None:
        code = f"({code} == {feature.category!r}).astype(float)"
    elif feature.numbers is not None:
        code += f".map({dict(zip(_values(feature), feature.numbers, strict=True))!r})"
    elif feature.categories is not None and feature.spelling is None:
        listed = repr(list(feature.categories))
        listed = listed if feature.dtype is None else f"pd.Index({listed}, {feature.dtype!r})"
        code += f'.astype("category").cat.set_categories({listed})'
    return code if feature.missing is None else f'{code}.replace({feature.missing:g}, float("nan"))'
