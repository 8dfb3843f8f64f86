"""`threshold`."""

import warnings
from pathlib import Path
from typing import Any

from .._support import jsonable
from ..model import Model, scalar_parameters
from ..search import threshold
from .output import print_table
from .runs import executor_at, telling_how_to_resume


def find_threshold(
    model: Model, out: Path | None, scheduler: str | None, as_json: bool, **options: Any
) -> None:
    with telling_how_to_resume(out), executor_at(scheduler) as executor, warnings.catch_warnings():
        # The table has it.
        warnings.filterwarnings("ignore", "threshold along")
        found = threshold(model, out=out, executor=executor, **options)
    facts = {name: found.attrs[name] for name in ("along", "order")}
    facts |= jsonable.records(found)[0] | {"unit_steps": found.attrs["unit_steps"]}
    if as_json:
        print(jsonable.as_json({"model": scalar_parameters(model), **facts}))
        return
    facts["unit_steps"] = f"{facts['unit_steps']:.3g}"
    print_table(None, ((name.replace("_", "-"), x) for name, x in facts.items() if x != ""))
