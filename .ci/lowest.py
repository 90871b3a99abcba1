"""Print a pip constraint for each lower bound in pyproject.toml: numpy==2.0 for "numpy>=2.0"."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if bound := re.match(r"([\w.-]+).*?>=([\w.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
