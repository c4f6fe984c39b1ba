from jaxcpi.errors import InputError
from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.forest.boosters import BOOSTING, module_of, read_trees
from jaxcpi.formats.registry import kind_of


def open_forest(path):
    """A boosting library's file, after the checks that come before its own loader."""
    with refusing_damage(path):
        if (kind := kind_of(path)) not in BOOSTING:
            raise InputError(f"{path} is no file of trees, but of the kind {kind}.")
        stored, forest = read_trees(kind, contents(path))
        if check := getattr(module_of(kind, "read"), "check_loadable", None):
            check(stored, forest)
    return forest
