from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.forest.boosters import module_of, read_trees
from jaxcpi.formats.registry import kind_of


def open_forest(path):
    """A boosting library's file, after the checks that come before its own loader."""
    with refusing_damage(path):
        stored, forest = read_trees(kind := kind_of(path), contents(path))
        if check := getattr(module_of(kind, "read"), "check_loadable", None):
            check(stored, forest)
    return forest
