"""What a fitted object states. It goes by class names and fields alone, so that a skops file need not be loaded.

Each field of each object in the model is accounted for. A library's reader takes out the fields that it understands,
the objects in the other fields are scanned in turn, and any data that is then left is reported as unread.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from jaxcpi.formats.forest.boosters import BOOSTING, module_of, read_trees
from jaxcpi.formats.objects import unknown
from jaxcpi.formats.objects.contents import FieldContents, contents_of
from jaxcpi.formats.objects.networks import read_network
from jaxcpi.formats.objects.part import Part, is_fitted, kinds_of
from jaxcpi.formats.objects.traversal import CLOCK_NAME, state_of
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns, named, numbered
from jaxcpi.formats.scanning.encoder import scan_encoder
from jaxcpi.formats.sklearn.fitted import library_of
from jaxcpi.formats.sklearn.members import fitted_on_all_rows, from_some_rows, gets_same_inputs
from jaxcpi.formats.statement import ScanResult

READERS = ("imblearn", "optbinning", "statsmodels", "sklearn")
"""Each is a folder whose ``objects.py`` has ``read(found, part)``, which returns the part's output columns."""
_KNOWN_LIBRARIES = (*READERS, *BOOSTING, "jaxcpi")
_DEEPEST = 40
_MOST_MEMBERS = 5
"""Of one class in an ensemble. The others hold the same kinds of figures, of other samples."""
_SETTING = re.compile(r"[^_](.*[^_])?")


def scan_object(found: ScanResult, model: Any) -> None:
    _ObjectScanner().visit(found, model, None, first=True)


def booster_in(value: Any) -> tuple[str, bytes] | None:
    """If it is a boosting library's model, the library and the file that it would save."""
    library = next((name for name in map(library_of, type(value).__mro__) if name in BOOSTING), None)
    saved = None if library is None else module_of(library, "objects").file_of(value)
    return None if library is None or saved is None else (library, saved)


def holds_a_fit(model: Any) -> bool:
    """An estimator must have learned something. Any other object with attributes may be a model."""
    if not hasattr(model, "get_params") or isinstance(model, type):
        contents = contents_of(model)
        return bool(contents.parts or (isinstance(model, Mapping) and contents.tables))
    if library_of(model) in BOOSTING:
        return any(booster_in(each) for each in (model, *contents_of(vars(model)).parts))
    inner = [each for each in contents_of(vars(model)).parts if hasattr(each, "get_params")]
    has_tables = library_of(model) not in _KNOWN_LIBRARIES and bool(contents_of(vars(model)).tables)
    return is_fitted(model) or has_tables or any(map(holds_a_fit, inner))


@dataclass
class _ObjectScanner:
    met: dict[int, Any] = field(default_factory=dict)
    depth: int = 0

    def visit(self, found: ScanResult, value: Any, columns: TracedColumns, first: bool = False) -> TracedColumns:
        if id(value) in self.met:
            return None
        if self.depth > _DEEPEST:
            found.add_unread(f"a {type(value).__name__} that is nested too deeply")
            return None
        self.met[id(value)] = value
        self.depth += 1
        part = Part(value=value, fields=_fields_of(value), columns=columns, first=first, visit=self.visit)
        outputs = self._read(found, part)
        self.depth -= 1
        return outputs

    def _read(self, found: ScanResult, part: Part) -> TracedColumns:
        value, outputs = part.value, None
        libraries = [name for name in _KNOWN_LIBRARIES if name in map(library_of, type(value).__mro__)]
        if found.classes is None:
            found.classes = _classes_of(value)
        if "Encoder" in part.kinds and hasattr(value, "to_dict") and "jaxcpi" in libraries:
            return scan_encoder(found, value.to_dict())
        if (booster := booster_in(value)) is not None:
            stored, forest = read_trees(*booster)
            if part.columns is None and not part.first and forest.names is None:
                part.columns = numbered(forest.features, "booster")
            module_of(booster[0], "scan").scan(found, stored, forest, part.columns)
        elif not hasattr(value, "steps"):
            part.columns = _arriving(found, part)
        for library in (name for name in libraries if name in BOOSTING):
            part.account_for(module_of(library, "objects").KNOWN_FIELDS)
        # A skops file names no base classes, so the estimators of other libraries go to scikit-learn's reader too.
        for library in (name for name in READERS if name in libraries or (name == "sklearn" and libraries)):
            own = import_module(f"jaxcpi.formats.{library}.objects").read(found, part)
            outputs = own if outputs is None else outputs
        is_network = not libraries and read_network(found, part)
        passed = self._other_fields(found, part, has_settings=bool(libraries) or is_network)
        return passed if part.kinds[0] == "EncodeColumns" else outputs

    def _other_fields(self, found: ScanResult, part: Part, has_settings: bool) -> TracedColumns:
        """Returns the columns that the last object in them passes on."""
        held = {name: contents_of(item, name) for name, item in part.fields.items()}
        passed = None
        for name, contents in held.items():
            if contents.parts:
                passed = self._members(found, part, name, contents)
        for name, contents in held.items():
            where = f"{part.owner}'s {name.strip('_')}"
            if contents.seeds and (is_fitted(part.value) or not has_settings):
                found.add_seed(contents.seeds[0], where)
            is_setting = has_settings and _SETTING.fullmatch(name) and unknown.is_plain_setting(name, contents)
            if unknown.holds_data(contents) and not is_setting:
                unknown.report_field(found, where, name, part.fields[name], contents, part.columns)
        return passed

    def _members(self, found: ScanResult, part: Part, name: str, contents: FieldContents) -> TracedColumns:
        whole, same_inputs = fitted_on_all_rows(part.value, name), gets_same_inputs(part.value, name)
        seen, passed = Counter[type](), None
        for member in contents.parts:
            seen[type(member)] += 1
            if not whole and seen[type(member)] > _MOST_MEMBERS:
                continue
            nested, first = ScanResult(classes=found.classes), part.first and same_inputs and not part.columns
            passed = self.visit(nested, member, part.columns if same_inputs else None, first)
            change: Callable[..., Any] = replace if whole else from_some_rows(nested, part.kinds[0])
            found.include(nested, change)
            if whole:
                found.classes = nested.classes if found.classes is None else found.classes
                found.label = found.label or nested.label
        return passed


def _fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, list | tuple):
        return {"items": value, **getattr(value, "__dict__", {})}
    fields = dict(getattr(value, "__dict__", {}))
    if library_of(value) not in _KNOWN_LIBRARIES and not isinstance(value, Mapping):
        # Slots, the state of a compiled base class, and what the owner's code keeps in the class itself.
        shared = {name: item for name, item in vars(type(value)).items() if not hasattr(item, "__get__")}
        fields = {name: item for name, item in shared.items() if not name.startswith("_")} | fields
        if not hasattr(value, "named_modules"):
            state = state_of(value) or {}
            fields = {name: item for name, item in state.items() if name != "state" or not fields} | fields
        for kind in type(value).__mro__:
            slots = np.atleast_1d(getattr(kind, "__slots__", ())).tolist()
            fields |= {name: getattr(value, name, None) for name in slots}
    return {name: item for name, item in fields.items() if not (name.endswith("__") or CLOCK_NAME.search(name))}


def _classes_of(value: Any) -> list[str] | None:
    """None if it does not tell. A pipeline has those of its last step."""
    fields = getattr(value, "__dict__", {})
    if "Pipeline" in kinds_of(value) and fields.get("steps"):
        return _classes_of(fields["steps"][-1][1])
    classes = fields.get("classes_", fields.get("_classes"))
    if isinstance(classes, np.ndarray):
        return list(map(str, classes.tolist()))
    return [] if any(kind.endswith(("Regressor", "RegressorMixin")) for kind in kinds_of(value)) else None


def _arriving(found: ScanResult, part: Part) -> TracedColumns:
    names, count = part.fields.get("feature_names_in_"), part.fields.get("n_features_in_")
    if part.columns is not None and count in (None, len(part.columns)):
        return part.columns
    if names is not None:
        return named(found, [TracedColumn(str(name)) for name in names])
    if not isinstance(count, int | np.integer) or not 0 < count <= 1_000_000:
        return None
    return named(found, numbered(int(count))) if part.first else numbered(int(count), part.kinds[0])
