"""A model as differential equations, rules, initial values and triggers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pmprofile._formats.formulas import Formula, call, replaced, resolver, substituted

#: A state that is zero in the initial values. Whoever simulates must raise it as the simulation begins,
#: so that a condition which holds from the start can turn true.
STARTED = "events: started"


@dataclass(frozen=True, eq=False)
class Trigger:
    """What is done at once when a condition turns true."""

    condition: Formula
    #: The new values of states, all in terms of the values before.
    changes: dict[str, Formula]


@dataclass(eq=False)
class System:
    """Each name means what it does in the model's formulas: for most species, a concentration."""

    path: Path
    #: The value at the start of all that has no rule, or None if the model gives none.
    initial: dict[str, Formula | None] = field(default_factory=dict)
    #: What assignment rules define, and the rates of reactions.
    rules: dict[str, Formula] = field(default_factory=dict)
    #: The derivative of each state.
    rates: dict[str, Formula] = field(default_factory=dict)
    triggers: list[Trigger] = field(default_factory=list)
    #: Whether some event has a delay.
    has_delays: bool = False
    #: The compartment of each species that is a concentration, and None for the other species.
    species: dict[str, str | None] = field(default_factory=dict)
    #: Where a rule changes a compartment's size, the state that holds each of its species' amount.
    amounts: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._resolve = resolver(self.rules.get)

    def written_out(self, formula: Formula) -> Formula:
        """The formula with no name that has a rule. Use it only once all rules are known."""
        return substituted(formula, self._resolve)

    def is_assigned(self, name: str) -> bool:
        """Whether the model has an assignment rule for it, so that nothing else can set it."""
        return name in self.rules and name not in self.amounts

    def of_states(self, changes: Mapping[str, Formula], *, dilute: bool) -> dict[str, Formula]:
        """Simultaneous changes, as those of what the solver holds.

        If a compartment's size changes, an SBML event keeps the amounts in it and so will `dilute`,
        but a PEtab condition keeps the concentrations.
        """
        result = {name: value for name, value in changes.items() if name not in self.amounts}
        for name, compartment in self.species.items():
            if compartment is not None and not self.is_assigned(name):
                result |= self._of_species(name, self.written_out(compartment), changes, dilute)
        return {name: self.written_out(value) for name, value in result.items()}

    def _of_species(
        self, name: str, size: Formula, changes: Mapping[str, Formula], dilute: bool
    ) -> dict[str, Formula]:
        new_size, value = replaced(size, changes), changes.get(name, name)
        if name not in self.amounts:
            diluted = dilute and new_size != size
            return {name: call("divide", call("multiply", value, size), new_size)} if diluted else {}
        if name in changes or (new_size != size and not dilute):
            return {self.amounts[name]: call("multiply", value, size if dilute else new_size)}
        return {}
