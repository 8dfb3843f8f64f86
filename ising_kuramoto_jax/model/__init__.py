"""The model: its parameters, its law of motion, and what it holds node by node."""
# ruff: noqa: F401

from .law import Law
from .model import Model, ModelOfUnits, unchecked_model
from .names import (
    given_fields,
    law_parameters,
    parameters_of,
    per_unit_parameters,
    require_parameter,
    source_names,
    source_parameters,
    with_graph,
    with_values,
)
from .nodes import (
    UnitValues,
    graph_of,
    nodes_of,
    own_size,
    require_size,
    unit_values,
    with_ordered_sources,
    with_stand_ins,
)
from .scope import (
    is_mean_field,
    require_concrete,
    require_mean_field,
    require_papers_law,
    require_supported,
    scalar_parameters,
    without_zero_fields,
)
from .table import (
    FIELDS,
    IN_ENERGY,
    PARAMETERS,
    checked_parameter,
    is_of_noise,
    is_shared,
    is_signed,
    needs_law,
)
