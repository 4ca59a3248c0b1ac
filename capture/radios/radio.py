"""One USRP: opening it, setting it up, its clock and its sensors."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Literal

from ...datasets.captures.records import FrameFlag
from ...waveform.errors import RadioError, SettingsError
from ..bench.settings import NAMES_A_DEVICE, Bench, radio_name
from .driver import Driver
from .rates import droop_warning, rate_advice, same_rate
from .tuning import Landing, flaw_of, tuning_advice

_log = logging.getLogger(__name__)

Direction = Literal["rx", "tx"]

_NOT_ON_USB_OR_SET = re.compile(r"addr|resource|num_recv_frames|type\s*=\s*(?!\s*b200)")
_USB_BUFFER = "num_recv_frames=128"  # a B2xx's own 16 hold 8 ms at 4 MS/s, less than a busy computer needs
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


class Radio:
    """An open, configured and locked radio. Times are integer sample counts on its own clock.

    `user` is None for the base station. `channels` are those that it receives on; it sends on the first.
    `warnings` name settings that work, but badly. One thread uses it at a time.
    """

    def __init__(self, driver: Driver, bench: Bench, user: int | None):
        self.driver, self.user, self._bench = driver, user, bench
        self.settings = bench.radio(user)
        self.name = f"{radio_name(user)} ({self.settings.args})"
        self.rate, self.channels = bench.rate, self.settings.channels
        self.sending_rows = 1
        self._sensors: list[tuple[str, str, int, FrameFlag]] = []
        self.frequencies: dict[Direction, float] = {}
        self.read_back: dict[str, Any] = {"args": self.settings.args}
        self.warnings: list[str] = []
        self._port_names: dict[Direction, list[str]] = {}
        self.usrp = self._open()
        with self.named_errors():
            self._choose_sources()
            for way in directions(bench, user):
                on_beacon = bench.retunes and (way == "tx") == (user is None)
                self._set_up(way, "beacon_frequency" if on_beacon else "frequency")
        # The rate asked for may be a rounded one, with which the ticks would slip against the samples.
        self.rate = float(self.read_back[f"{way}_rate"])
        self._warn(droop_warning(self.rate, self._read_master_clock()))
        self._warn(self._port_warning())
        self._await_lock()

    @property
    def ports(self) -> str:
        """The antenna ports in use, as in "receives on RX2, sends on TX/RX"."""
        verbs = {"rx": "receives", "tx": "sends"}
        return ", ".join(f"{verbs[way]} on {' and '.join(names)}" for way, names in self._port_names.items())

    @contextmanager
    def named_errors(self, setting: str | None = None) -> Iterator[None]:
        """Turn the driver's errors into one that names this radio, and the `setting` being made.

        UHD raises the same error for a rejected setting as for a lost radio. Only the first still answers.
        """
        try:
            yield
        except RuntimeError as error:
            said = _one_line(error)
            if not self._answers():
                message = f"Lost {self.name}: {said}. Check its power and cable, then run `idmalab doctor`."
            elif setting:
                message = f"{setting} was rejected by {self.name}: {said}. Change it in the bench file."
            else:
                message = (
                    f"A command failed on {self.name}, which still answers: {said}. Run `idmalab doctor`."
                )
            raise RadioError(message) from error

    def open_stream(self, way: Direction, cpu_format: str, args: str = "") -> Any:
        """A streamer. One that sends takes `sending_rows` rows of samples, all but the first of zeros."""

        def streamer(channels: tuple[int, ...]) -> Any:
            arguments = self.driver.uhd.usrp.StreamArgs(cpu_format, "sc16")
            if channels != (0,):
                arguments.channels = list(channels)
            if args:
                arguments.args = self.driver.uhd.types.DeviceAddr(args)
            return getattr(self.usrp, f"get_{way}_stream")(arguments)

        with self.named_errors(f"channels = {list(self.channels)}" if len(self.channels) > 1 else None):
            try:
                opened = streamer(self._channels(way))
            except RuntimeError:
                if way == "rx" or len(self.channels) != 2:
                    raise
                # A B210 that receives on two channels cannot send on one alone.
                self._set_rate(way, self.channels[1])
                self._set(
                    way, "gain", self._get(way, "gain_range", self.channels[1]).start(), self.channels[1]
                )
                opened, self.sending_rows = streamer(self.channels), 2
            self._read_master_clock()  # a B210 halves its own for two channels
            for channel in self._channels(way):
                self._check_rate(way, channel)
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
            for channel in self._channels(way):
                self._request_tune(way, channel, self.frequencies[way], self._bench.lo_offset)

    def _open(self) -> Any:
        args, open_usrp = self.settings.args, self.driver.uhd.usrp.MultiUSRP
        if not _NOT_ON_USB_OR_SET.search(args):
            with suppress(Exception):  # the system may not grant that much memory
                return open_usrp(f"{args},{_USB_BUFFER}")
        try:
            return open_usrp(args)
        except RuntimeError as error:
            remedy = (
                "Check its power and cable, that no other program holds it, and that `uhd_find_devices` "
                "lists it with these args. A B2xx also needs UHD's USB rules and firmware images: on Debian "
                "or Ubuntu, `sudo apt install uhd-host`, then `sudo uhd_images_downloader`, and plug it in "
                "again."
            )
            if "ValueError" in str(error):
                remedy = "It rejects a value in its args. Change that in the bench file."
            raise RadioError(f"Cannot open {self.name}: {_one_line(error)}. {remedy}") from error

    def _answers(self) -> bool:
        try:
            self.usrp.get_time_now()
        except RuntimeError:
            return False
        return True

    def _channels(self, way: Direction) -> tuple[int, ...]:
        return self.channels if way == "rx" else self.channels[:1]

    def _get(self, way: Direction, setting: str, channel: int) -> Any:
        return getattr(self.usrp, f"get_{way}_{setting}")(channel)

    def _set(self, way: Direction, setting: str, value: Any, channel: int) -> Any:
        return getattr(self.usrp, f"set_{way}_{setting}")(value, channel)

    def _warn(self, warning: str | None) -> None:
        if warning and warning not in self.warnings:
            self.warnings.append(warning)

    def _choice(self, key: str, wanted: str, offered: Sequence[str]) -> str:
        for option in offered:
            if option.lower() == wanted.lower():
                return option
        raise RadioError(f"There is no {key} {wanted!r} on {self.name}. Choose from {', '.join(offered)}.")

    def _choose_sources(self) -> None:
        default_time = "external" if self._bench.trigger == "pps" else None
        wanted = {"clock": self.settings.clock_source, "time": self.settings.time_source or default_time}
        for kind, source in wanted.items():
            if source:
                source = self._choice(f"{kind}_source", source, getattr(self.usrp, f"get_{kind}_sources")(0))
                with self.named_errors(f'{kind}_source = "{source}"'):
                    getattr(self.usrp, f"set_{kind}_source")(source, 0)
        for kind in wanted:
            self.read_back[f"{kind}_source"] = getattr(self.usrp, f"get_{kind}_source")(0)
        # With no outside reference there is nothing to lock to, and the sensor means nothing.
        sensor = {"internal": None, "mimo": "mimo_locked"}.get(self.read_back["clock_source"], "ref_locked")
        if sensor and sensor in self.usrp.get_mboard_sensor_names(0):
            self._sensors.append(("mboard", sensor, 0, FrameFlag.REFERENCE_UNLOCKED))

    def _set_up(self, way: Direction, frequency_key: str) -> None:
        if subdev := self.settings.subdev:
            with self.named_errors(f'subdev = "{subdev}"'):
                self._set(way, "subdev_spec", self.driver.uhd.usrp.SubdevSpec(subdev), 0)
        self._check_channels(way)
        self.frequencies[way] = getattr(self._bench, frequency_key)
        self.read_back |= dict(getattr(self.usrp, f"get_usrp_{way}_info")(self.channels[0]))
        each = [self._set_up_channel(way, channel, frequency_key) for channel in self._channels(way)]
        self.read_back |= {f"{way}_{setting}": value for setting, value in each[0].items()}
        if self._channels(way) != (0,):
            self.read_back[f"{way}_channels"] = each
        self._port_names[way] = [
            found["antenna"] + (f" of channel {found['channel']}" if self.channels != (0,) else "")
            for found in each
        ]

    def _check_channels(self, way: Direction) -> None:
        if self.channels == (0,):
            return
        count = getattr(self.usrp, f"get_{way}_num_channels")()
        if max(self._channels(way)) >= count:
            nearest = list(range(min(count, len(self.channels))))
            more = ", or list more in `subdev`" if self.settings.subdev else ""
            raise RadioError(
                f"There is no {way} channel {max(self._channels(way))} on {self.name}, which has {count}. "
                f"Set channels = {nearest}{more}."
            )

    def _set_up_channel(self, way: Direction, channel: int, frequency_key: str) -> dict[str, Any]:
        """Returns the settings as read back."""
        antenna, gain = (
            value[self.channels.index(channel)] if isinstance(value, tuple) else value
            for value in (getattr(self.settings, f"{way}_antenna"), getattr(self.settings, f"{way}_gain"))
        )
        self._set_rate(way, channel)
        if antenna:
            antenna = self._choice(f"{way}_antenna", antenna, self._get(way, "antennas", channel))
            with self.named_errors(f'{way}_antenna = "{antenna}"'):
                self._set(way, "antenna", antenna, channel)
        with self.named_errors(f'{frequency_key} = "{self.frequencies[way] / 1e9:.10g} GHz"'):
            lo = self._tune(way, channel, frequency_key)
        if gain is not None:  # only a virtual radio may have none
            span = self._get(way, "gain_range", channel)
            if not span.start() <= gain <= span.stop():
                raise RadioError(
                    f"The {way}_gain of {self.name} must be from {span.start():g} to {span.stop():g} dB, not "
                    f"{gain:g}."
                )
            with self.named_errors(f"{way}_gain = {gain:g}"):
                self._set(way, "gain", gain, channel)
        if "lo_locked" in self._get(way, "sensor_names", channel):
            self._sensors.append((way, "lo_locked", channel, FrameFlag.LO_UNLOCKED))
        found = {
            key: self._get(way, key, channel) for key in ("rate", "freq", "gain", "antenna", "bandwidth")
        }
        return found | {"lo": lo, "channel": channel}

    def _read_master_clock(self) -> float | None:
        with suppress(Exception):  # only advice depends on it
            self.read_back["master_clock_rate"] = float(self.usrp.get_master_clock_rate(0))
        return self.read_back.get("master_clock_rate")

    def _set_rate(self, way: Direction, channel: int) -> None:
        with self.named_errors(f'rate = "{self.rate / 1e6:g} MS/s"'):
            self._set(way, "rate", self.rate, channel)
        self._check_rate(way, channel)

    def _check_rate(self, way: Direction, channel: int) -> None:
        def makes(rate: float) -> bool:
            with suppress(RuntimeError):
                self._set(way, "rate", rate, channel)
                return same_rate(self._get(way, "rate", channel), rate)
            return False

        if not same_rate(became := self._get(way, "rate", channel), self.rate):
            board = self.read_back.get("mboard_id", "")
            raise RadioError(
                f"The rate of {self.name} became {became:.2f} S/s when asked for {self.rate:.2f}. "
                + rate_advice(self.rate, became, self._read_master_clock(), board, makes)
            )

    def _request_tune(self, way: Direction, channel: int, frequency: float, lo_offset: float) -> Any:
        request = self.driver.uhd.types.TuneRequest
        return self._set(
            way, "freq", request(frequency, lo_offset) if lo_offset else request(frequency), channel
        )

    def _land(self, way: Direction, channel: int, frequency: float, lo_offset: float) -> Landing:
        tuned = self._request_tune(way, channel, frequency, lo_offset)
        return Landing(
            carrier=frequency,
            actual_carrier=self._get(way, "freq", channel),
            # A board with no mixer reports an LO of zero.
            lo=getattr(tuned, "target_rf_freq", 0) or frequency + lo_offset,
            actual_lo=getattr(tuned, "actual_rf_freq", 0) or frequency + lo_offset,
            bandwidth=self._get(way, "bandwidth", channel),
            board=self.read_back.get(f"{way}_subdev_name", ""),
        )

    def _tune(self, way: Direction, channel: int, frequency_key: str) -> float:
        """Returns where the LO is."""
        frequency, lo_offset = self.frequencies[way], self._bench.lo_offset
        landing = self._land(way, channel, frequency, lo_offset)
        if not landing.reached:
            raise RadioError(
                f"Asked for {frequency / 1e9:.6g} GHz, {self.name} went to "
                f"{landing.actual_carrier / 1e9:.6g} GHz. Choose a frequency within its daughterboard's "
                f"bands{', or a smaller lo_offset' if lo_offset else ''}."
            )
        if flaw := flaw_of(landing, self._bench):
            advice = tuning_advice(landing, frequency_key, self._bench, partial(self._land, way, channel))
            if flaw.fatal:
                raise RadioError(f"At {frequency / 1e9:.6g} GHz on {self.name}, {flaw.harm}. {advice}")
            self._warn(f"At {frequency / 1e9:.6g} GHz {flaw.harm}. {advice}")
            self._request_tune(way, channel, frequency, lo_offset)
        return landing.actual_lo

    def _port_warning(self) -> str | None:
        heard, sent = self.read_back.get("rx_antenna"), self.read_back.get("tx_antenna")
        if heard and sent and heard != sent and not self.settings.rx_antenna:
            with suppress(Exception):  # only advice depends on it
                if sent in self._get("rx", "antennas", self.channels[0]):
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
                    "clock "
                    'source. Check the 10 MHz cable and its level, or set clock_source = "internal".'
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


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")
