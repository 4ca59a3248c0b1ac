"""Proving the link before anything is recorded, and curing what more time or an earlier start cures."""

import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...datasets.captures.records import FrameFlag
from ...waveform.air_format import BLOCK_LENGTH, CYCLIC_PREFIX_LENGTH, FFT_SIZE
from ...waveform.errors import RadioError
from ..bench.settings import MIN_LEVEL_DB
from ..radios.settling import lo_shift
from ..radios.streams import BURST_PADDING, ROUNDING_NOISE
from ..triggers.trigger import IDLE_AFTER, IDLE_BEFORE
from .finding import CFO_REMEDY, LONGEST_LEAD, first_hearing, highest_level, probe_alone
from .fit import MOST_BLOCKS, Fit, fit_burst
from .listening import listen_first
from .meter import find_user, measure_user
from .profile import Link, Profile, decibels, duration
from .station import LOUDEST_POWER, Station
from .traffic import NOTABLE_SHARE

_log = logging.getLogger(__name__)

_PROBES = 3  # for one verdict, which is their median's: one may meet a fade or someone else's packet
_STRAYS_WHEN_BUSY = 15
_PROBE_SNR = 300.0  # on a tone, if the gains allow
_LEAD_MARGIN = 1.5  # times the start-up that was timed
_SLOW_RECEIVERS = (0.04, 0.16)  # settling times to try when no lead helps
_STRONG_SPUR_DB = 15.0
_DEAD = 0.01  # of the best antenna's SNR
_LEAST_CORRECTION = 3  # samples; echoes alone move an arrival by less
_WIDEST_SPREAD = 0.75 * CYCLIC_PREFIX_LENGTH
_LATE_ECHOES = 0.1  # of a user's energy


def prove_link(station: Station) -> Profile:
    """Leaves the station's trigger set so that frames arrive whole and together, or raises RadioError."""
    bench, trigger = station.bench, station.trigger
    listen_first(station)
    users = []
    for user in range(station.air_format.users):
        if hearing := first_hearing(station, user):
            level, station.found[user] = hearing
            users.append(_UserTrial(station, user, level))
            users[-1].prove()
    while stale := [user for user in users if user.proved_lead != trigger.lead]:
        stale[0].cure()  # another lead puts another part of the burst into the frame
    _align(station, users)
    links = _without_dead_antennas(station, [user.link() for user in users])
    if (trigger.lead, trigger.receiver.settle) != (bench.lead, bench.settle):
        times = duration(trigger.lead), duration(trigger.receiver.settle)
        _log.info("These radios need time: the lead is now %s, and the settling time %s.", *times)
    noise = np.maximum(station.noise.by_tone, ROUNDING_NOISE)[station.live]
    return Profile(
        lead=trigger.lead,
        settle=trigger.receiver.settle,
        live=tuple(np.flatnonzero(station.live).tolist()),
        noise_dbfs=decibels(station.noise_variance),
        noise_db=decibels((noise / noise.mean(axis=1, keepdims=True)).mean(axis=0)),
        spurs=station.noise.spurs,
        links=links,
        busy=round(station.traffic.share, 3),
    )


class _UserTrial:
    """One user that has been heard. `fits` are of its latest probes, less any that did not arrive."""

    def __init__(self, station: Station, user: int, level: float):
        self._station, self._trigger, self.user = station, station.trigger, user
        radio = next((radio for radio in station.trigger.users if radio.user == user), None)
        self.name = radio.name if radio else f"user {user}"
        lo_offset = lo_shift(radio, "tx") if radio else station.bench.lo_offset
        self._lo_tone = FFT_SIZE * lo_offset / station.bench.rate
        room = LOUDEST_POWER / (4 * station.noise_variance.max() * station.live.sum())
        level += 10 * math.log10(min(_PROBE_SNR, max(1, room)) / station.found[user].snr)
        self._level = round(min(highest_level(station, user), max(MIN_LEVEL_DB, level)), 2)
        self._start_up: float | None = None
        self.fits: list[Fit] = []
        self.proved_lead = math.nan

    @property
    def arrival(self) -> float:
        return float(np.median([fit.arrival for fit in self.fits]))

    def prove(self) -> None:
        late = self._station.found[self.user].arrival - IDLE_BEFORE
        if not -IDLE_BEFORE // 2 <= late <= 3 * IDLE_AFTER // 4:  # the window would not hold its frame
            self._advance(late)
        too_short = self.cure()
        if abs(cfo := self._station.found[self.user].cfo) > 0.5:
            _log.warning(
                "The CFO of user %d is %+.2f subcarrier spacings. Beyond ±0.5 only `joint` decodes it. %s",
                *(self.user, cfo, CFO_REMEDY),
            )
        if (share := np.median([fit.late_echoes for fit in self.fits])) > _LATE_ECHOES:
            raise RadioError(
                f"Of what {self.name} sends, {share:.0%} arrives in echoes too late for the cyclic prefix. "
                "Lower the rate, which lengthens the prefix, or move the antennas."
            )
        self._start_up = self._time_start_up(too_short)
        self._trigger.lead = max(
            self._trigger.lead, min(LONGEST_LEAD, round(_LEAD_MARGIN * (self._start_up or 0), 5))
        )

    def move(self, samples: int) -> None:
        """Have the user send earlier from now on, and see that it does."""
        self._advance(samples)
        self._keep(self._probe_all() or self.fits)

    def link(self) -> Link:
        return Link.of(
            self.user, self.fits, self._level, self._trigger.corrections[self.user], self._start_up
        )

    def _advance(self, samples: int) -> None:
        found = self._station.found
        self._trigger.corrections[self.user] += samples
        found[self.user] = replace(found[self.user], arrival=found[self.user].arrival - samples)

    def _keep(self, fits: list[Fit]) -> None:
        self.fits, self.proved_lead, found = fits, self._trigger.lead, self._station.found
        cfo = float(np.median([fit.cfo for fit in fits]))
        found[self.user] = replace(found[self.user], arrival=round(self.arrival), cfo=cfo)

    def cure(self) -> float:
        """Lengthen the lead, or else the settling time, until every frame arrives, alike from end to end.

        Returns the longest lead that left a frame's start unsteady, if a longer one cured that.
        """
        station, trigger, bearable, too_short = self._station, self._trigger, None, 0.0
        unanswered = unlike = 0
        for times in _longer_times(trigger.lead, trigger.receiver.settle):
            trigger.lead, trigger.receiver.settle = times
            fits = self._probe_all()
            unsteady = bool(fits and np.median([fit.unsteady for fit in fits]))
            if len(fits) == _PROBES and not unsteady:
                self._keep(fits)
                return too_short if too_short < trigger.lead else 0.0
            unanswered, unlike = unanswered + (len(fits) < _PROBES), unlike + unsteady
            too_short = trigger.lead if unsteady else too_short
            if not bearable and 2 * len(fits) > _PROBES and not np.median([fit.broken for fit in fits]):
                bearable = *times, fits
        if unanswered > unlike and station.bench.trigger == "beacon":
            causes = station.explain({self.user: FrameFlag.MISSED_BEACON})
            trouble = f"User {self.user} often does not answer, whatever the lead {causes}"
        elif bearable:
            trouble = (
                f"The gain or frequency of {self.name} moves a little within a burst, whatever the lead."
            )
        else:
            trouble = (
                f"The bursts of {self.name} do not arrive whole and alike from end to end, even with a lead "
                f"of {duration(LONGEST_LEAD)}. Check its power supply and its link to its computer, turn off "
                "any gain control or amplifier that the burst itself switches, and try a lower tx_gain."
            )
        if not bearable:
            raise RadioError(trouble)
        _log.warning("%s", trouble)
        trigger.lead, trigger.receiver.settle, fits = bearable
        self._keep(fits)
        return 0.0

    def _time_start_up(self, lead: float) -> float | None:
        """Send with too short a lead, so that the start-up falls on known samples."""
        rate = self._station.bench.rate
        lead = max(lead, BURST_PADDING / rate)
        seen = min(self._station.air_format.blocks, MOST_BLOCKS) * BLOCK_LENGTH / 2
        while lead < self._trigger.lead + seen / rate:
            fits = self._probe_all(lead)
            if (
                2 * len(fits) > _PROBES
                and (unsteady := float(np.median([fit.unsteady for fit in fits]))) <= seen
            ):
                return round(lead + unsteady / rate, 6)
            lead += max(seen / rate, lead / 4)
        return None

    def _probe_all(self, lead: float | None = None) -> list[Fit]:
        """One probe may go astray, and in a busy band, where bursts take beacons, many."""
        chances = _PROBES + (_STRAYS_WHEN_BUSY if self._station.traffic.share > NOTABLE_SHARE else 1)
        return list(itertools.islice(filter(None, (self._probe(lead) for _ in range(chances))), _PROBES))

    def _probe(self, lead: float | None) -> Fit | None:
        station = self._station
        while True:
            shot, sent = probe_alone(station, self.user, self._level, lead)
            if shot.flags == FrameFlag.MISSED_BEACON:
                return None
            station.check_health(shot)
            if not shot.flags:
                break
            if FrameFlag.CLIPPED in shot.flags:
                self._level = max(MIN_LEVEL_DB, self._level - 3)
        samples = station.whitened(shot.window.samples())
        last = station.found[self.user]
        if lead is None:
            reading = find_user(samples, sent, last.cfo)
        else:  # most of it may be missing
            reading = replace(measure_user(samples, sent, last), arrival=last.arrival, cfo=last.cfo)
        if not reading.present:
            return None
        dc_offset = station.whitened(station.noise.dc_offset[:, None])[:, 0]
        spurred = any(spur.level_db > _STRONG_SPUR_DB for spur in station.noise.spurs)
        return fit_burst(samples, sent, reading, dc_offset, self._lo_tone, spurred)


def _longer_times(lead: float, settle: float) -> Iterator[tuple[float, float]]:
    longer = lead
    yield lead, settle
    while longer < LONGEST_LEAD:
        yield (longer := min(LONGEST_LEAD, max(2 * longer, 3e-4))), settle
    yield from ((max(lead, 0.005), slower) for slower in _SLOW_RECEIVERS if slower > settle)


def _align(station: Station, users: Sequence[_UserTrial]) -> None:
    """Radios of different models delay a burst differently. Move each user to the one nearest its time."""
    if not users:
        return

    def spread() -> float:
        return float(np.ptp([fit.arrival for user in users for fit in user.fits]))

    goal = min((user.arrival for user in users), key=lambda arrival: abs(arrival - IDLE_BEFORE))
    if not any(user.advance for user in station.bench.user) or spread() > _WIDEST_SPREAD:  # else it is meant
        for user in users:
            if abs(late := round(user.arrival - goal)) >= _LEAST_CORRECTION:
                user.move(late)
    if spread() > _WIDEST_SPREAD:
        worst = max(users, key=lambda user: max(abs(fit.arrival - goal) for fit in user.fits))
        arrivals = ", ".join(f"{fit.arrival - goal:+.0f}" for fit in worst.fits)
        remedy = (
            "Check its PPS cable"
            if station.bench.trigger == "pps"
            else "Shorten `delay`, or strengthen the beacon"
        )
        same = " See that its computer runs this version of idmalab." * station.bench.user[worst.user].remote
        raise RadioError(
            f"The bursts of {worst.name} arrive {arrivals} samples from their time, even when corrected, and "
            f"do not stay inside the cyclic prefix. {remedy}, or share a 10 MHz reference.{same}"
        )


def _without_dead_antennas(station: Station, links: list[Link]) -> tuple[Link, ...]:
    """An antenna that hears nobody would pull the mean Eb/N0 down, and so the levels up."""
    if links:
        snrs = 10 ** (np.array([link.snr_db for link in links]) / 10)
        hears = (snrs >= _DEAD * snrs.max(axis=1, keepdims=True)).any(axis=0)
        station.live[station.live] = hears
        links = [replace(link, snr_db=tuple(np.array(link.snr_db)[hears].tolist())) for link in links]
    for antenna in np.flatnonzero(~station.live):
        _log.warning(
            "Antenna %d of the base station hears no user. It is recorded, but levels are set without it. "
            "Check its cable and port.",
            antenna,
        )
    return tuple(links)
