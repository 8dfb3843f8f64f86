"""Results as plain records and as strict JSON."""

import json
import math
from typing import Any


def records(ds: Any) -> list[dict[str, Any]]:
    """One dict for each element of a Dataset: its position on the dims, and its variables."""
    names = [*ds.dims, *ds.data_vars]
    if not ds.dims:
        return [{name: ds[name].item() for name in names}]
    return ds.to_dataframe().reset_index()[names].to_dict("records")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def as_json(value: Any) -> str:
    """JSON has no NaN or infinity: they become null and "inf"."""
    return json.dumps(_strict(value), indent=1, allow_nan=False)
