"""The `pps` trigger: every radio is on this computer, and all share a pulse per second."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial

from ...datasets.captures.records import FrameFlag
from ...waveform.beacon import Levels
from ...waveform.errors import RadioError
from ..bench.settings import Bench
from ..radios.radio import Radio
from ..radios.streams import Transmitter
from .payloads import Payloads
from .trigger import IDLE_BEFORE, Faults, Shot, Trigger, user_burst

_SECOND = 10**9  # PPS times are kept in nanoseconds, far finer than a sample
_OVERDUE = 1.05  # seconds since the last edge
_GIVE_UP = 5.0
_LARGEST_ERROR = 200e-6  # of an oscillator; an edge further from its time than that is a glitch


class PpsClock:
    """Relates a radio's free-running clock to the count of PPS edges, which all radios share.

    Oscillators 10 ppm apart lose a cyclic prefix in 0.4 s, so one alignment does not last. Instead each edge
    gives the clock's reading at a common instant, and two edges give its speed.
    """

    def __init__(self, radio: Radio):
        self.radio = radio
        self._edges = 0
        self._edge_ns = 0
        self._ns_per_edge: float | None = None

    def update(self) -> FrameFlag:
        """Take in the latest edge. Flags a clock that has had none in the last second."""
        now, edge_ns = self.radio.ticks() / self.radio.rate, last_edge_ns(self.radio)
        elapsed = edge_ns - self._edge_ns
        edges = round(elapsed / (self._ns_per_edge or _SECOND))
        if edges > 0 and abs(elapsed / (edges * _SECOND) - 1) < _LARGEST_ERROR:
            self._edges, self._edge_ns, self._ns_per_edge = self._edges + edges, edge_ns, elapsed / edges
        age = now - self._edge_ns / _SECOND
        if age > _GIVE_UP or self._ns_per_edge is None:
            raise _no_pps(self.radio)
        return FrameFlag.NO_PPS if age > _OVERDUE else FrameFlag(0)

    def same_instant(self, other: "PpsClock", ticks: int) -> int:
        """This radio's tick at the instant when the other's clock shows `ticks`."""
        assert self._ns_per_edge and other._ns_per_edge
        seconds = (ticks * _SECOND / other.radio.rate - other._edge_ns) / other._ns_per_edge
        seconds += other._edges - self._edges
        return round((self._edge_ns + seconds * self._ns_per_edge) * self.radio.rate / _SECOND)


def last_edge_ns(radio: Radio) -> int:
    with radio.named_errors():
        return int(radio.usrp.get_time_last_pps().to_ticks(float(_SECOND)))


def await_edge(radio: Radio) -> None:
    """Return just after a PPS edge. UHD's own wait would stall every thread."""
    before, deadline = last_edge_ns(radio), radio.driver.now() + 1.5
    while last_edge_ns(radio) == before:
        if radio.driver.now() > deadline:
            raise _no_pps(radio)
        radio.driver.pause(0.02)


def _no_pps(radio: Radio) -> RadioError:
    return RadioError(
        f"No PPS reaches {radio.name} from its {radio.read_back['time_source']} time source. Check the PPS "
        "cable "
        'and `time_source`, or use trigger = "beacon", which needs no PPS.'
    )


def align_clocks(radios: Sequence[Radio]) -> list[PpsClock]:
    """Zero every clock on one edge, and time the next edge to learn their speeds."""
    driver = radios[0].driver
    await_edge(radios[0])
    zero = driver.now() + 1
    for radio in radios:
        with radio.named_errors():
            radio.usrp.set_time_next_pps(radio.time_spec(0))
    for _ in range(9):
        driver.pause(0.25)
    for radio in radios:
        if abs(radio.ticks() / radio.rate - (driver.now() - zero)) > 0.5:  # it missed that edge
            raise _no_pps(radio)
    return [PpsClock(radio) for radio in radios]


class PpsTrigger(Trigger):
    def __init__(self, bench: Bench, base: Radio, users: Sequence[Radio], payloads: Payloads | None = None):
        super().__init__(bench, base, users, payloads)
        self._transmitters = [Transmitter(radio) for radio in users]
        self._clocks = align_clocks([base, *users])
        self._sending: dict[int, Future[FrameFlag]] = {}

    def fire(self, trigger: int, levels: Levels, user_lead: float | None = None) -> Shot:
        bursts = {
            user: user_burst(self.bench.air_format, user, self.payloads.bits(user, trigger), level)
            for user, level in enumerate(levels)
            if level is not None
        }
        orders = self._orders(user_lead)
        _, due = self._await_slot(orders)
        faults: Faults = {clock.radio.user: clock.update() for clock in self._clocks}
        faults[None] |= self.base.unlocked()
        first, utc_ns = due - IDLE_BEFORE, self._utc_ns(due - IDLE_BEFORE)
        self.receiver.request(first, self.length)
        self._sending = {}
        for user, burst in bursts.items():
            ticks = self._clocks[1 + user].same_instant(self._clocks[0], due)
            ticks -= self.bench.user[user].advance + orders.advances[user]
            send = partial(self._transmitters[user].transmit, burst, ticks, orders.lead)
            self._sending[user] = self.driver.spawn(send)
        window = self.receiver.collect(first, self.length)
        self.close()

        faults[None] |= window.flags | self.base.unlocked()
        for user, sending in self._sending.items():
            faults[user] |= sending.result()
        return Shot(window, utc_ns, faults)

    def close(self) -> None:
        for sending in self._sending.values():
            self.driver.join(sending)
