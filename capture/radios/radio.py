"""One USRP: opening it, setting it up, its clock and its sensors."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from ...datasets.captures.records import FrameFlag
from ...waveform.errors import RadioError, SettingsError
from ..bench.settings import Bench, radio_name
from .driver import Driver

Direction = Literal["rx", "tx"]

_NAMES_A_DEVICE = re.compile(r"(?:^|,)\s*(?:addr|mgmt_addr|serial|name|resource)\d*\s*=\s*[^\s,]")
_LOCK_SECONDS = 2.0
_LONGEST_NAP = 0.25
_TUNING_TOLERANCE = 1e3  # Hz


def directions(bench: Bench, user: int | None) -> tuple[Direction, ...]:
    """What a radio does under the bench's trigger."""
    if bench.trigger == "beacon":
        return ("rx", "tx")
    return ("rx",) if user is None else ("tx",)


def check_named(bench: Bench, users: Sequence[int | None]) -> None:
    """Refuse to go near radios until the file says which they are and what gains they have."""
    for user in users:
        settings = bench.radio(user)
        missing = [] if _NAMES_A_DEVICE.search(settings.args) else ['args (as in "addr=192.168.10.2")']
        missing += [
            f"{way}_gain" for way in directions(bench, user) if getattr(settings, f"{way}_gain") is None
        ]
        if missing:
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

    `user` is None for the base station. One thread uses it at a time.
    """

    def __init__(self, driver: Driver, bench: Bench, user: int | None):
        self.driver, self.user = driver, user
        self.settings = bench.radio(user)
        self.name = f"{radio_name(user)} ({self.settings.args})"
        self.rate = bench.rate
        self._lo_offset = bench.lo_offset
        self._sensors: list[tuple[str, str, FrameFlag]] = []
        self.frequencies: dict[Direction, float] = {}
        self.read_back: dict[str, Any] = {"args": self.settings.args}
        try:
            self.usrp = driver.uhd.usrp.MultiUSRP(self.settings.args)
        except RuntimeError as error:
            raise RadioError(
                f"Cannot open {self.name}: {_one_line(error)}. Check its power and cable, that no other "
                "program holds it, and that `uhd_find_devices` lists it with these args."
            ) from error
        with self.named_errors():
            self._choose_sources(bench)
            for way in directions(bench, user):
                on_beacon = bench.retunes and (way == "tx") == (user is None)
                self._set_up(way, (on_beacon and bench.beacon_frequency) or bench.frequency)
        self._await_lock()

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        """Turn the driver's errors into one that names this radio."""
        try:
            yield
        except RuntimeError as error:
            raise RadioError(
                f"Lost {self.name}: {_one_line(error)}. Check its power and cable, then run `idmalab doctor`."
            ) from error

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
            for part, sensor, flag in self._sensors:
                if not getattr(self.usrp, f"get_{part}_sensor")(sensor, 0).to_bool():
                    flags |= flag
        return flags

    def retune(self, way: Direction) -> None:
        """Tune one direction again. A half-duplex board has one LO, which the other direction moved."""
        with self.named_errors():
            self._tune(way, self.frequencies[way])

    def _get(self, way: Direction, setting: str) -> Any:
        return getattr(self.usrp, f"get_{way}_{setting}")(0)

    def _set(self, way: Direction, setting: str, value: Any) -> Any:
        return getattr(self.usrp, f"set_{way}_{setting}")(value, 0)

    def _choice(self, key: str, wanted: str, offered: Sequence[str]) -> str:
        for option in offered:
            if option.lower() == wanted.lower():
                return option
        raise RadioError(f"There is no {key} {wanted!r} on {self.name}. Choose from {', '.join(offered)}.")

    def _choose_sources(self, bench: Bench) -> None:
        default_time = "external" if bench.trigger == "pps" else None
        wanted = {"clock": self.settings.clock_source, "time": self.settings.time_source or default_time}
        for kind, source in wanted.items():
            if source:
                offered = getattr(self.usrp, f"get_{kind}_sources")(0)
                getattr(self.usrp, f"set_{kind}_source")(self._choice(f"{kind}_source", source, offered), 0)
        for kind in wanted:
            self.read_back[f"{kind}_source"] = getattr(self.usrp, f"get_{kind}_source")(0)
        # With no outside reference there is nothing to lock to, and the sensor means nothing.
        sensor = {"internal": None, "mimo": "mimo_locked"}.get(self.read_back["clock_source"], "ref_locked")
        if sensor and sensor in self.usrp.get_mboard_sensor_names(0):
            self._sensors.append(("mboard", sensor, FrameFlag.REFERENCE_UNLOCKED))

    def _set_up(self, way: Direction, frequency: float) -> None:
        if self.settings.subdev:
            self._set(way, "subdev_spec", self.driver.uhd.usrp.SubdevSpec(self.settings.subdev))
        self.read_back |= dict(getattr(self.usrp, f"get_usrp_{way}_info")(0))
        self._set(way, "rate", self.rate)
        if abs((rate := self._get(way, "rate")) - self.rate) > 1e-7 * self.rate:
            raise RadioError(
                f"The rate of {self.name} became {rate:.2f} S/s when asked for {self.rate:.2f}. Choose one "
                "that every radio makes exactly: on an N210, 100 MS/s divided by a whole number."
            )
        if antenna := getattr(self.settings, f"{way}_antenna"):
            self._set(way, "antenna", self._choice(f"{way}_antenna", antenna, self._get(way, "antennas")))
        self._tune(way, frequency)
        gain, span = getattr(self.settings, f"{way}_gain"), self._get(way, "gain_range")
        if not span.start() <= gain <= span.stop():
            raise RadioError(
                f"The {way}_gain of {self.name} must be from {span.start():g} to {span.stop():g} dB, not "
                f"{gain:g}."
            )
        self._set(way, "gain", gain)
        for setting in ("rate", "freq", "gain", "antenna", "bandwidth"):
            self.read_back[f"{way}_{setting}"] = self._get(way, setting)
        self.frequencies[way] = frequency
        if "lo_locked" in self._get(way, "sensor_names"):
            self._sensors.append((way, "lo_locked", FrameFlag.LO_UNLOCKED))

    def _tune(self, way: Direction, frequency: float) -> None:
        request = self.driver.uhd.types.TuneRequest
        tuned = self._set(
            way, "freq", request(frequency, self._lo_offset) if self._lo_offset else request(frequency)
        )
        if abs((actual := self._get(way, "freq")) - frequency) > _TUNING_TOLERANCE:
            raise RadioError(
                f"Asked for {frequency / 1e9:.6g} GHz, {self.name} went to {actual / 1e9:.6g} GHz. Choose a "
                "frequency within its daughterboard's bands."
            )
        # UHD 4.1 and later round this board's divider. When they round up, the chip is not told, and the
        # signal goes out a whole step lower than the driver reports.
        excess = tuned.actual_rf_freq - tuned.target_rf_freq
        if "XCVR2450" in self.read_back.get(f"{way}_subdev_name", "") and excess > _TUNING_TOLERANCE:
            safe_offset = self._lo_offset + excess + 0.1e6
            raise RadioError(
                f"At {frequency / 1e9:.6g} GHz this UHD would put the XCVR2450 of {self.name} on another "
                "frequency, "
                f'perhaps outside the band. Set lo_offset = "{safe_offset / 1e6:.1f} MHz".'
            )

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
