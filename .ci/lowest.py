"""Print each requirement in pyproject.toml, pinned to its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if unbounded := [each for each in project["dependencies"] if ">=" not in each]:
    sys.exit(f"pyproject.toml gives no lower bound for {', '.join(unbounded)}.")
for group in [project["dependencies"], *project["optional-dependencies"].values()]:
    for requirement in group:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
