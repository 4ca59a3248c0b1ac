"""One USRP, set up for a bench: its channels, its clock and its sensors."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ...datasets.captures.records import FrameFlag
from ...waveform.errors import RadioError, SettingsError
from ..bench.settings import NAMES_A_DEVICE, Bench, radio_name
from .channel import Channel, Direction
from .device import Device
from .driver import Driver
from .rates import droop_warning

_log = logging.getLogger(__name__)

_LOCK_SECONDS = 2.0
_LONGEST_NAP = 0.25


def directions(bench: Bench, user: int | None) -> tuple[Direction, ...]:
    """What a radio does under the bench's trigger."""
    if bench.trigger == "beacon":
        return ("rx", "tx")
    return ("rx",) if user is None else ("tx",)


def check_named(bench: Bench, users: Sequence[int | None]) -> None:
    """Refuse to go near radios until the file says which they are and what gains they have."""
    for user in users:
        settings = bench.radio(user)
        missing = [] if NAMES_A_DEVICE.search(settings.args) else ['args (as in "addr=192.168.10.2")']
        missing += [
            f"{way}_gain" for way in directions(bench, user) if getattr(settings, f"{way}_gain") is None
        ]
        if missing and not bench.virtual:
            raise SettingsError(
                "Nothing is sent until your own bench file names the devices and gains, and "
                f"{radio_name(user)} lacks {' and '.join(missing)}. Fill them in; `idmalab init` writes a "
                "file to start from."
            )
    args = [bench.radio(user).args for user in users]
    if twice := [text for text in args if args.count(text) > 1]:
        raise SettingsError(f"Two radios have the args {twice[0]!r}. Give each its own device.")


class Radio(Device):
    """An open, configured and locked radio. Times are integer sample counts on its own clock.

    `user` is None for the base station. `channels` are those that it receives on; it sends on the first.
    `warnings` name settings that work, but badly. One thread uses it at a time.
    """

    def __init__(self, driver: Driver, bench: Bench, user: int | None):
        self.user, self._bench, self.settings = user, bench, bench.radio(user)
        super().__init__(driver, radio_name(user), self.settings.args)
        self.channels, self.sending_rows = self.settings.channels, 1
        self.frequencies: dict[Direction, float] = {}
        self._in_use: dict[Direction, list[Channel]] = {}
        self._sensors: list[tuple[str, str, int, FrameFlag]] = []
        with self.named_errors():
            self._choose_sources()
            for way in directions(bench, user):
                self._set_up(way)
        # The rate asked for may be a rounded one, with which the ticks would slip against the samples.
        self.rate = float(self.read_back[f"{way}_rate"])
        warnings = [channel.warning for channels in self._in_use.values() for channel in channels]
        warnings += [droop_warning(self.rate, self.read_master_clock()), self._port_warning()]
        self.warnings = list(dict.fromkeys(filter(None, warnings)))
        self._await_lock()

    @property
    def ports(self) -> str:
        """The antenna ports in use, as in "receives on RX2, sends on TX/RX"."""

        def names(way: Direction) -> str:
            each = self.read_back.get(f"{way}_channels", [])
            listed = " and ".join(f"{found['antenna']} of channel {found['channel']}" for found in each)
            return listed or str(self.read_back[f"{way}_antenna"])

        return ", ".join(f"{'receives' if way == 'rx' else 'sends'} on {names(way)}" for way in self._in_use)

    def open_stream(self, way: Direction, cpu_format: str, args: str = "") -> Any:
        """A streamer. One that sends takes `sending_rows` rows of samples, all but the first of zeros."""

        def streamer(numbers: list[int]) -> Any:
            arguments = self.driver.uhd.usrp.StreamArgs(cpu_format, "sc16")
            if numbers != [0]:
                arguments.channels = numbers
            if args:
                arguments.args = self.driver.uhd.types.DeviceAddr(args)
            return getattr(self.usrp, f"get_{way}_stream")(arguments)

        with self.named_errors(f"channels = {list(self.channels)}" if len(self.channels) > 1 else None):
            try:
                opened = streamer([channel.number for channel in self._in_use[way]])
            except RuntimeError:
                if way == "rx" or len(self.channels) != 2:
                    raise
                # A B210 that receives on two channels cannot send on one alone.
                idle = Channel(self, self._bench, way, self.channels[1])
                idle.set_rate()
                idle.set("gain", idle.get("gain_range").start())
                opened, self.sending_rows = streamer(list(self.channels)), 2
            self.read_master_clock()  # a B210 halves its own for two channels
            for channel in self._in_use[way]:
                channel.check_rate()
        return opened

    def ticks(self) -> int:
        with self.named_errors():
            return int(self.usrp.get_time_now().to_ticks(self.rate))

    def time_spec(self, ticks: int) -> Any:
        return self.driver.uhd.types.TimeSpec.from_ticks(ticks, self.rate)

    def wait_until(self, ticks: int) -> None:
        """Sleep until about then, or until the run stops."""
        deadline = self.driver.now() + (ticks - self.ticks()) / self.rate
        while (left := deadline - self.driver.now()) > 1e-4:
            self.driver.pause(min(left, _LONGEST_NAP))
        self.driver.pause()

    def unlocked(self) -> FrameFlag:
        """The flags of the lock sensors that are off now."""
        flags = FrameFlag(0)
        with self.named_errors():
            for part, sensor, channel, flag in self._sensors:
                if not getattr(self.usrp, f"get_{part}_sensor")(sensor, channel).to_bool():
                    flags |= flag
        return flags

    def retune(self, way: Direction) -> None:
        """Tune one direction again. A half-duplex board has one LO, which the other direction moved."""
        with self.named_errors():
            for channel in self._in_use[way]:
                channel.retune()

    def _choose_sources(self) -> None:
        default_time = "external" if self._bench.trigger == "pps" else None
        wanted = {"clock": self.settings.clock_source, "time": self.settings.time_source or default_time}
        for kind, source in wanted.items():
            if source:
                source = self.choice(f"{kind}_source", source, getattr(self.usrp, f"get_{kind}_sources")(0))
                with self.named_errors(f'{kind}_source = "{source}"'):
                    getattr(self.usrp, f"set_{kind}_source")(source, 0)
        for kind in wanted:
            self.read_back[f"{kind}_source"] = getattr(self.usrp, f"get_{kind}_source")(0)
        # With no outside reference there is nothing to lock to, and the sensor means nothing.
        sensor = {"internal": None, "mimo": "mimo_locked"}.get(self.read_back["clock_source"], "ref_locked")
        if sensor and sensor in self.usrp.get_mboard_sensor_names(0):
            self._sensors.append(("mboard", sensor, 0, FrameFlag.REFERENCE_UNLOCKED))

    def _set_up(self, way: Direction) -> None:
        numbers = self.channels if way == "rx" else self.channels[:1]
        if subdev := self.settings.subdev:
            with self.named_errors(f'subdev = "{subdev}"'):
                getattr(self.usrp, f"set_{way}_subdev_spec")(self.driver.uhd.usrp.SubdevSpec(subdev), 0)
        if numbers != (0,):
            self._check_channels(way, numbers)
        self.read_back |= dict(getattr(self.usrp, f"get_usrp_{way}_info")(numbers[0]))
        on_beacon = self._bench.retunes and (way == "tx") == (self.user is None)
        key = "beacon_frequency" if on_beacon else "frequency"
        self._in_use[way] = channels = [Channel(self, self._bench, way, number, key) for number in numbers]
        self.frequencies[way], each = channels[0].frequency, []
        wanted = getattr(self.settings, f"{way}_antenna"), getattr(self.settings, f"{way}_gain")
        for index, channel in enumerate(channels):
            each.append(
                channel.set_up(*(value[index] if isinstance(value, tuple) else value for value in wanted))
            )
            if "lo_locked" in channel.get("sensor_names"):
                self._sensors.append((way, "lo_locked", channel.number, FrameFlag.LO_UNLOCKED))
        self.read_back |= {f"{way}_{setting}": value for setting, value in each[0].items()}
        if self.channels != (0,):
            self.read_back[f"{way}_channels"] = each

    def _check_channels(self, way: Direction, numbers: tuple[int, ...]) -> None:
        if max(numbers) >= (count := getattr(self.usrp, f"get_{way}_num_channels")()):
            more = ", or list more in `subdev`" if self.settings.subdev else ""
            raise RadioError(
                f"There is no {way} channel {max(numbers)} on {self.name}, which has {count}. Set channels = "
                f"{list(range(min(count, len(self.channels))))}{more}."
            )

    def _port_warning(self) -> str | None:
        heard, sent = self.read_back.get("rx_antenna"), self.read_back.get("tx_antenna")
        if heard and sent and heard != sent and not self.settings.rx_antenna:
            with suppress(Exception):  # only advice depends on it
                if sent in self._in_use["rx"][0].get("antennas"):
                    return (
                        f"It sends on {sent} but receives on {heard}, so with one antenna fitted it hears "
                        f'nothing. Set rx_antenna = "{sent}", or "{heard}" if that port has an antenna too.'
                    )
        return None

    def _await_lock(self) -> None:
        deadline = self.driver.now() + _LOCK_SECONDS
        while flags := self.unlocked():
            if self.driver.now() < deadline:
                self.driver.pause(0.05)
            elif FrameFlag.REFERENCE_UNLOCKED in flags:
                raise RadioError(
                    f"The reference of {self.name} does not lock to its {self.read_back['clock_source']} "
                    'clock source. Check the 10 MHz cable and its level, or set clock_source = "internal".'
                )
            else:
                raise RadioError(
                    f"The LO of {self.name} does not lock. Try another frequency or lo_offset, and check "
                    "that the daughterboard is seated."
                )


def open_radios(driver: Driver, bench: Bench, users: Sequence[int | None]) -> list[Radio]:
    check_named(bench, users)
    radios = [Radio(driver, bench, user) for user in users]
    check_distinct(radios)
    _log.info("Antennas: %s.", "; ".join(f"{radio_name(radio.user)} {radio.ports}" for radio in radios))
    for warning in dict.fromkeys(warning for radio in radios for warning in radio.warnings):
        names = ", ".join(radio_name(radio.user) for radio in radios if warning in radio.warnings)
        _log.warning("On %s: %s", names, warning)
    return radios


def check_distinct(radios: Sequence[Radio]) -> None:
    seen: dict[str, Radio] = {}
    for radio in radios:
        serial = radio.read_back.get("mboard_serial")
        if serial and seen.setdefault(serial, radio) is not radio:
            raise RadioError(
                f"The args of {seen[serial].name} and {radio.name} lead to one device. Give each its own."
            )
