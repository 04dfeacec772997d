"""The directives that any functional may need."""

from .history import Finding
from .parts import Attempt, Directive, Outcome


class Agreement(Directive):
    """Gives all members of an ensemble the first one's iterate and states."""

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        if (members := attempt.members) is None:
            return outcome
        attempt.states.agree(members, attempt.unknowns[0].space)
        for unknown in attempt.unknowns:
            # In place, since the objective knows the iterate by its identity.
            unknown.w[:] = members.first(unknown.space, unknown.w[None])[0]
            unknown.states.agree(members, unknown.space)
        return members.comm.bcast(outcome)


class Spikes(Directive):
    """Sets aside the wild values in sums of squares."""

    def enter(self, attempt: Attempt) -> None:
        attempt.objective.set_aside_spikes()

    def review(self, attempt: Attempt, outcome: Outcome) -> Outcome:
        attempt.objective.set_aside_spikes()
        return outcome

    def remarks(self, attempt: Attempt) -> list[Finding]:
        values = attempt.objective.squares.spikes()
        message = f"{len(values)} wild value(s) in the sums of squares were set aside"
        return [Finding("wild_values", message, {"values": values})] if values else []
