"""Hearing each user for the first time, when neither its strength nor its start-up is known."""

import itertools
import logging

from ...datasets.captures.records import FrameFlag
from ...waveform.errors import RadioError
from ..bench.settings import MIN_LEVEL_DB
from ..triggers.trigger import Shot
from .meter import Reading, Sent, find_user
from .station import Station

_log = logging.getLogger(__name__)

LONGEST_LEAD = 0.05  # seconds
_LEADS = (0, 0, 0, 0, 0.005, 0.005, LONGEST_LEAD, LONGEST_LEAD)  # the least, in turn, until a user is heard
WIDEST_CFO = 1.5  # spacings
CFO_REMEDY = "Raise the rate, lower the frequency, or share a 10 MHz reference."
_FARTHEST_CFO = 8.0  # that is searched once, to name it
_FIRST_LEVEL, _LEVEL_STEP = -30.0, 10.0
_FEWEST_ATTEMPTS = 16  # to find a user, however short `wait` is
_CLEAR_SNR = 1.0  # on a tone


def highest_level(station: Station, user: int) -> float:
    """No probe is stronger than the bench file allows."""
    return 0.0 if station.bench.ebn0 else station.bench.user[user].level


def check_cfo(user: int, cfo: float) -> None:
    if abs(cfo) > WIDEST_CFO:
        raise RadioError(
            f"The CFO of user {user} is {cfo:+.2f} subcarrier spacings, and no receiver takes more than "
            f"±{WIDEST_CFO}. {CFO_REMEDY}"
        )


def probe_alone(station: Station, user: int, level: float, lead: float | None = None) -> tuple[Shot, Sent]:
    trigger = station.next_probe()
    levels = tuple(level if other == user else None for other in range(station.air_format.users))
    return station.trigger.fire(trigger, levels, lead), station.sent(user, trigger)


def first_hearing(station: Station, user: int) -> tuple[float, Reading] | None:
    """Raise a user's level from low until it is clearly heard, waiting for it if need be.

    With fixed levels, a user on this computer is recorded whether or not it is heard.
    """
    bench, trigger, ceiling = station.bench, station.trigger, highest_level(station, user)
    needed = bool(bench.ebn0) or bench.user[user].remote
    level = min(_FIRST_LEVEL, ceiling) if needed else ceiling
    deadline = station.driver.now() + bench.wait * needed
    lead, leads, heard, far_searched = trigger.lead, itertools.cycle(_LEADS), False, False
    for attempt in itertools.count(1):
        if not heard:  # a slow transmitter may lose a whole beacon, or a whole frame
            trigger.lead = max(lead, next(leads))
        shot, sent = probe_alone(station, user, level)
        reading = find_user(samples := station.whitened(shot.window.samples()), sent, reach=WIDEST_CFO)
        if not shot.flags and not reading.clear and level == ceiling and not far_searched:
            far_searched, reading = True, find_user(samples, sent, reach=_FARTHEST_CFO)
        heard = not shot.flags and reading.clear
        if heard and (level == ceiling or reading.snr > _CLEAR_SNR):
            trigger.lead = lead
            check_cfo(user, reading.cfo)
            return level, reading
        if FrameFlag.CLIPPED in shot.flags:
            level = ceiling = max(MIN_LEVEL_DB, level - _LEVEL_STEP)
        elif not shot.flags:
            level = min(ceiling, level + _LEVEL_STEP)
        if attempt >= _FEWEST_ATTEMPTS and station.driver.now() > deadline:
            break
        if attempt == _FEWEST_ATTEMPTS:
            _log.info("Waiting for user %d to answer.", user)
    trigger.lead = lead
    if not needed:
        _log.warning("The base station does not hear user %d, so its link and level are not measured.", user)
        return None
    if shot.flags:
        raise RadioError(f"User {user} could not be measured {station.explain(shot.faults)}")
    start = "Start `idmalab user` for it, or raise `wait`. " if bench.user[user].remote else ""
    raise RadioError(
        f"The base station does not hear user {user}, even at level {level:g} dB. {start}Check the "
        f"antennas and gains, and that the two oscillators agree to within {WIDEST_CFO} subcarrier spacings."
    )
