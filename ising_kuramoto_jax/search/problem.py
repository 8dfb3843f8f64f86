"""Which onset is sought, along which parameter."""

from typing import Any, NamedTuple

from ..errors import InputError, require_choice
from ..model import (
    FIELDS,
    Model,
    given_fields,
    is_mean_field,
    is_signed,
    law_parameters,
    own_size,
    parameters_of,
    per_unit_parameters,
    require_parameter,
    scalar_parameters,
    with_stand_ins,
    with_values,
    without_zero_fields,
)
from ..noise.sources import is_built_in


class Channel(NamedTuple):
    """An order parameter, with its coupling, its conjugate field and its response to that field."""

    order: str
    coupling: str
    field: str
    response: str
    broken_by: tuple[str, ...]  # fields that leave it no threshold
    competitor: str = ""  # the other coupling that can order the phases


CHANNELS = {
    channel.order: channel
    for channel in (
        Channel("r_m", "K", "h_m", "re_Z_m", ("h_z", "h_m"), "lam"),
        Channel("r", "lam", "h_z", "re_Z", ("h_z", "h_m"), "K"),
        Channel("abs_m", "J", "h", "m", FIELDS),
    )
}


class Problem(NamedTuple):
    model: Model
    along: str
    channel: Channel
    labels: Any = None  # the coordinates of a search's result

    @property
    def along_coupling(self) -> bool:
        return self.along == self.channel.coupling

    @property
    def start(self) -> float:
        """The model's own value."""
        return parameters_of(with_stand_ins(self.model)).get(self.along, 0.0)

    @property
    def is_signed(self) -> bool:
        return is_signed(self.along, law_parameters(self.model))

    @property
    def size(self) -> int | None:
        """The N that a graph or listed values fix."""
        return own_size(self.model)

    def scale(self, value: float) -> float:
        """The change of the parameter over which a response may be expected to change much."""
        return (
            max(abs(value), 0.2 * (abs(self.start) or 1)) if self.is_signed or not value else value
        )

    def held(self, value: float) -> Model:
        """At this value, with the coupling switched off."""
        return self.model.replace(**{self.along: value, self.channel.coupling: 0.0})

    @property
    def may_have_quiet_units(self) -> bool:
        """A user's source may give some phases far less noise than the rest."""
        return self.channel.order != "abs_m" and not all(map(is_built_in, self.model.noise))

    @property
    def coupling(self) -> float:
        return getattr(self.model, self.channel.coupling)


def _is_felt(model: Model, along: str, order: str) -> bool:
    """False for the coupling of another order parameter, if nothing ties the two together."""
    is_magnetised = bool(model.beta * model.J > 1 or model.h)
    ties = {
        ("K", "r"): is_magnetised,
        ("lam", "r_m"): is_magnetised,
        ("K", "abs_m"): is_magnetised or model.lam > 0,
        ("lam", "abs_m"): model.K != 0,
        ("J", "r"): model.K != 0,
    }
    return ties.get((along, order), True)


def checked_problem(model: Model, along: Any, order: Any) -> Problem:
    per_unit = per_unit_parameters(model := without_zero_fields(model))
    numbers = scalar_parameters(plain := with_stand_ins(model))
    model = with_values(model, {name: x for name, x in numbers.items() if name not in per_unit})
    require_parameter(model, along)
    attracting = [
        n for n, c in CHANNELS.items() if getattr(plain, c.coupling) > 0 or c.coupling == along
    ]
    if order is None:
        by_coupling = {channel.coupling: name for name, channel in CHANNELS.items()}
        order = by_coupling.get(along) or next(iter(attracting), "r_m")
    channel = CHANNELS[require_choice("order parameter", order, CHANNELS)]
    for name in set(channel.broken_by) & {along, *given_fields(model)} - per_unit.keys():
        raise InputError(
            f"the field {name} gives {order} a value at any coupling, so it has no threshold: "
            f"leave {name} out, or use sweep."
        )
    if not is_mean_field(model):
        return Problem(model, along, channel)
    if attracting and order not in attracting:
        raise InputError(
            f"{order} can only follow another order parameter at {channel.coupling} <= 0: search "
            f"with order={attracting[0]!r}."
        )
    if not _is_felt(model, along, order):
        raise InputError(
            f"{along} does not couple {order} in this model: search along {channel.coupling}, or "
            "leave order out. For an onset inside an ordered phase, use sweep."
        )
    return Problem(model, along, channel)
