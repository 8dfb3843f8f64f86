"""Prints each lower bound of pyproject.toml as an exact requirement."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["test"]:
    sys.stdout.write(requirement.replace(">=", "==") + "\n")
