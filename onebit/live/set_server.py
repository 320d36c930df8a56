"""A controller's view of a set of channels: they are admitted together, and end together."""

from typing import Any

from acquisition.network.server import Server
from onebit.logs.sets import Member, member_of
from onebit.loop.channels import results_of
from onebit.results.delivery import set_summary
from protocol import limits
from protocol.errors import OnebitError
from protocol.messages import Hello
from protocol.transport import Peer

Outcome = dict[str, Any] | OnebitError  # a summary, or why there is none


class SetServer(Server):
    """The channels of a set take one place together, even if the capacity is 1."""

    def _admit(self, peer: Peer, hello: Hello) -> None:
        capacity, member = self._capacity, member_of(hello.sensor.name)
        served = (member_of(worker.sensor.name) for worker in self.workers)
        if member and any(other and other.base == member.base for other in served):
            plans = [self._planner.plan(hello), *(worker.plan for worker in self.workers)]
            is_full = sum(x.batch_bytes for x in plans) > self._memory or plans[limits.SENSORS :]
            if is_full and hello.sensor.shape is None:  # waiting would stall the others' input
                raise OnebitError(
                    "live channels must all be served at once, and there is no room for this one: "
                    "raise the controller's `memory`, or use smaller frames"
                )
            self._capacity = limits.SENSORS
        try:
            super()._admit(peer, hello)
        finally:
            self._capacity = capacity


class OpenSets(dict[tuple[str, int], dict[Member, Outcome]]):
    """For each set with channels still to come, the outcomes of those that have ended."""

    def end(self, member: Member, outcome: Outcome, in_turn: bool = False) -> Outcome | None:
        """Returns the outcome of the whole set, once it is over.

        Channels that come `in_turn` end with the last, since the first may predate a restart.
        """
        ended = self.setdefault(key := (member.base, member.size), {})
        ended[member] = outcome
        if len(ended) < member.size and not (in_turn and member.number == member.size):
            return None
        try:
            return set_summary(results_of({x.label: ended[x] for x in sorted(self.pop(key))}))
        except OnebitError as error:
            return error

    def refuse(self, member: Member, error: OnebitError) -> Outcome | None:
        """As `end`. But a set with no channel served is like a refused sensor, and ends nothing."""
        earlier = self.get((member.base, member.size), {}).values()
        any_served = any(isinstance(outcome, dict) for outcome in earlier)
        outcome = self.end(member, error)
        return outcome if any_served else None
