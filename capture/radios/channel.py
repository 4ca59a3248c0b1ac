"""Setting up one receive or transmit channel of a USRP, and checking what it makes of each setting."""

import weakref
from contextlib import suppress
from typing import Any, Literal

from ...waveform.errors import RadioError
from ..bench.settings import Bench
from .device import Device
from .rates import rate_advice, same_rate
from .tuning import Landing, flaw_of, tuning_advice

Direction = Literal["rx", "tx"]


class Channel:
    """`frequency_key` names the bench's frequency that it is for. `warning` tells of a badly placed LO."""

    def __init__(
        self, device: Device, bench: Bench, way: Direction, number: int, frequency_key: str = "frequency"
    ):
        self._device: Device = weakref.proxy(device)  # a cycle would keep the USRP claimed after its use
        self._bench, self._way, self.number, self._frequency_key = bench, way, number, frequency_key
        self.frequency: float = getattr(bench, frequency_key)
        self.warning: str | None = None

    def get(self, setting: str) -> Any:
        return getattr(self._device.usrp, f"get_{self._way}_{setting}")(self.number)

    def set(self, setting: str, value: Any) -> Any:
        return getattr(self._device.usrp, f"set_{self._way}_{setting}")(value, self.number)

    def set_up(self, antenna: str | None, gain: float | None) -> dict[str, Any]:
        """Returns the settings as read back."""
        device, way = self._device, self._way
        self.set_rate()
        if antenna:
            antenna = device.choice(f"{way}_antenna", antenna, self.get("antennas"))
            with device.named_errors(f'{way}_antenna = "{antenna}"'):
                self.set("antenna", antenna)
        with device.named_errors(f'{self._frequency_key} = "{self.frequency / 1e9:.10g} GHz"'):
            lo = self._tune_and_judge()
        if gain is not None:  # only a virtual radio may have none
            span = self.get("gain_range")
            if not span.start() <= gain <= span.stop():
                raise RadioError(
                    f"The {way}_gain of {device.name} must be from {span.start():g} to {span.stop():g} dB, "
                    f"not {gain:g}."
                )
            with device.named_errors(f"{way}_gain = {gain:g}"):
                self.set("gain", gain)
        found = {key: self.get(key) for key in ("rate", "freq", "gain", "antenna", "bandwidth")}
        return found | {"lo": lo, "channel": self.number}

    def set_rate(self) -> None:
        with self._device.named_errors(f'rate = "{self._bench.rate / 1e6:g} MS/s"'):
            self.set("rate", self._bench.rate)
        self.check_rate()

    def check_rate(self) -> None:
        device, rate = self._device, self._bench.rate
        if not same_rate(became := self.get("rate"), rate):
            board = device.read_back.get("mboard_id", "")
            raise RadioError(
                f"The rate of {device.name} became {became:.2f} S/s when asked for {rate:.2f}. "
                + rate_advice(rate, became, device.read_master_clock(), board, self._makes)
            )

    def retune(self) -> None:
        self._tune(self.frequency, self._bench.lo_offset)

    def _makes(self, rate: float) -> bool:
        with suppress(RuntimeError):
            self.set("rate", rate)
            return same_rate(self.get("rate"), rate)
        return False

    def _tune(self, frequency: float, lo_offset: float) -> Landing:
        request = self._device.driver.uhd.types.TuneRequest
        tuned = self.set("freq", request(frequency, lo_offset) if lo_offset else request(frequency))
        return Landing(
            carrier=frequency,
            actual_carrier=self.get("freq"),
            # A board with no mixer reports an LO of zero.
            lo=getattr(tuned, "target_rf_freq", 0) or frequency + lo_offset,
            actual_lo=getattr(tuned, "actual_rf_freq", 0) or frequency + lo_offset,
            bandwidth=self.get("bandwidth"),
            board=self._device.read_back.get(f"{self._way}_subdev_name", ""),
        )

    def _tune_and_judge(self) -> float:
        """Returns where the LO is."""
        name, asked, lo_offset = self._device.name, f"{self.frequency / 1e9:.6g} GHz", self._bench.lo_offset
        landing = self._tune(self.frequency, lo_offset)
        if not landing.reached:
            or_offset = ", or a smaller lo_offset" if lo_offset else ""
            raise RadioError(
                f"Asked for {asked}, {name} went to {landing.actual_carrier / 1e9:.6g} GHz. Choose a "
                f"frequency within its daughterboard's bands{or_offset}."
            )
        if flaw := flaw_of(landing, self._bench):
            advice = tuning_advice(landing, self._frequency_key, self._bench, self._tune)
            if flaw.fatal:
                raise RadioError(f"At {asked} on {name}, {flaw.harm}. {advice}")
            self.warning = f"At {asked} {flaw.harm}. {advice}"
            self.retune()
        return landing.actual_lo
