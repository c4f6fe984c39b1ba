"""What a fitted sampler states. SMOTE and its relatives keep the rows among which they look for neighbors."""

from typing import Any

from jaxcpi.formats.objects.part import Part
from jaxcpi.formats.statement import STORED_ROWS, ScanResult, Statement

_NEIGHBORS = ("nn_k_", "nn_m_", "nn_")
_TO_THE_LARGEST_CLASS = ("auto", "minority", "not majority")


def read(found: ScanResult, part: Part) -> None:
    """Its neighbors are fitted on one class, so their means are not the table's."""
    stored = {}
    for name in _NEIGHBORS:
        if (rows := getattr(part.fields.pop(name, None), "n_samples_fit_", None)) is not None:
            stored[name] = rows
            where = f"{part.owner}'s nearest neighbors ({name})"
            found.add(Statement(figure=STORED_ROWS, low=rows, high=rows, where=where))
    added, strategy = part.fields.get("sampling_strategy_") or {}, part.fields.get("sampling_strategy")
    balances = isinstance(strategy, str) and strategy in _TO_THE_LARGEST_CLASS
    if "nn_k_" in stored and balances and len(added) == 1 and len(found.classes or ()) == 2:
        ((name, count),) = added.items()
        if (smaller := str(name)) in (classes := list(found.classes or ())):
            total, where = 2 * stored["nn_k_"] + count, f"{part.owner}'s counts of the classes"
            rate = stored["nn_k_"] / total
            found.add_rows(total, total, where)
            found.add_class_rates([rate if each == smaller else 1 - rate for each in classes], 0, where, classes)
            part.account_for(["sampling_strategy_"])


def needless_fields(sampler: Any) -> set[str]:
    """A pipeline skips its samplers when it predicts, so all that they learned can go."""
    if not hasattr(sampler, "sampling_strategy_"):
        return set()
    return {name for name in vars(sampler) if name.endswith("_")} - {"n_features_in_", "feature_names_in_"}
