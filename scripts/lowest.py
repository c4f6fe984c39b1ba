"""Print the lowest version that pyproject.toml allows of each dependency, as constraints for pip."""

import re
import tomllib
from pathlib import Path

_TOOLING = ("test", "newest", "dev")


def pins(text: str) -> list[str]:
    project = tomllib.loads(text)["project"]
    extras = {name: own for name, own in project["optional-dependencies"].items() if name not in _TOOLING}
    wanted = [*project["dependencies"], *(each for own in extras.values() for each in own)]
    bounds = (re.match(r"([\w.-]+)(?:\[.*?\])?>=([\w.]+)", each) for each in wanted)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


if __name__ == "__main__":
    print("\n".join(pins((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))))
