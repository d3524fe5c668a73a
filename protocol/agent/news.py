"""Flooding: shared settings and surges go to every connected neighbour at once, whatever the view.

An entry is passed on only the first time that it is heard, so each flood crosses each link at most
twice. A neighbour that was not connected gets all entries with the next announcement of a view.
Meters' heartbeats are left out of that, since an old one must not pass for a new one.
"""

from msgspec.structs import replace

from peerwatt.protocol.errors import InputError, PeerError
from peerwatt.protocol.live import surges
from peerwatt.protocol.live.owner import Owner
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.link import Link
from peerwatt.protocol.state import shared


class Flood:
    def __init__(
        self, state: LiveState, owner: Owner, links: dict[str, Link], timeout: float
    ) -> None:
        self._state, self._owner, self._links, self._timeout = state, owner, links, timeout
        self._doubt = surges.DOUBT

    @property
    def known(self) -> shared.SharedSettings:
        return self._state.ledger.shared | self._state.surges

    @property
    def doubted(self) -> bool:
        """Whether anyone says that a member of this view may not shed its part of a cut."""
        return any(self._doubt in entry[2] for entry in self._state.surges.values())

    def enter(self, view: tuple[int, str]) -> None:
        self._doubt = f"{surges.DOUBT}{view[0]}/{view[1]}"

    def learn(self, entries: shared.SharedSettings, sender: Link | None = None) -> None:
        """Take what is new to us, and pass it on. Raises PeerError for an entry that is wrong."""
        state, in_force = self._state, self._owner.in_force
        beats = {key: entry for key, entry in entries.items() if key.startswith(shared.HEARTBEAT)}
        if news := shared.news(state.meters.fresh(state.now), beats):
            state.learn_heartbeats(news)
            self.spread(news, sender)
        if beats and len(beats) == len(entries):
            return
        ledger = state.current()
        news = shared.news(self.known | beats, entries)
        surged = {
            key: (version, author, surges.checked(key, value))
            for key, (version, author, value) in news.items()
            if key.startswith(surges.PREFIX)
        }
        settings = {key: entry for key, entry in news.items() if key not in surged}
        try:
            self._owner.check_shared(shared.values(settings), state.now)
        except InputError as error:
            raise PeerError(f"its shared settings are wrong: {error}") from None
        if settings:
            merged = ledger.shared | settings
            differs = in_force(merged) != in_force(ledger.shared)
            # The clock and the meters say these again, so they alone are not worth a write.
            repeated = (shared.WINDOW, shared.UNMODELLED)
            promise = differs and not all(key.startswith(repeated) for key in settings)
            state.update(replace(ledger, shared=merged), promise)
        if surged:
            state.learn_surges(surged)
        self.spread(news, sender)

    def spread(self, news: shared.SharedSettings, sender: Link | None = None) -> None:
        """Any news may call for a cut, which a neighbour that we miss will not hear of."""
        if news:
            for link in self._links.values():
                if link is not sender:
                    link.say(wire.News(news))
            self.announce_doubt()

    def announce_surge(self) -> None:
        """Tell the others if our surge, or our doubt, is not what they last heard."""
        if entry := self._state.own_surge(self._doubt, self._misses_member()):
            self.learn(entry)

    def announce_doubt(self) -> None:
        if self._misses_member() and self._state.shares_a_cut():
            self.announce_surge()

    def _misses_member(self) -> bool:
        """Whether a neighbour in this view is not connected, or has missed a ping."""
        return any(
            not link.connected or link.health.is_quiet(self._state.now, self._timeout)
            for link in self._links.values()
            if link.takes_part
        )
