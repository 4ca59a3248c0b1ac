"""pyuhd's MultiUSRP for a virtual N210 with an XCVR2450."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .air import Air
from .board import MASTER_CLOCK, Board
from .streamers import RXStreamer, TXStreamer
from .uhd_types import MetaRange, SensorValue, StreamArgs, TimeSpec, TuneRequest, TuneResult

_SOURCES = {
    "clock": ["internal", "external", "mimo", "gpsdo"],
    "time": ["none", "external", "_external_", "mimo", "gpsdo"],
}
_ANTENNAS = ["J1", "J2"]
_TOP_GAIN = {"rx": 92.5, "tx": 35.0}
_PARTS = {"rx", "tx", "clock", "time"}
_ROUND_TRIP = 1e-4  # seconds for any call to reach the device and return


class MultiUSRP:
    """pyuhd has each setting per direction or source. Here `set_rx_gain(20)` is `_set_gain("rx", 20)`."""

    def __init__(self, board: Board, air: Air):
        self._board, self._air = board, air
        self._antenna = {"rx": "J1", "tx": "J2"}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        words, methods = name.split("_"), vars(MultiUSRP)
        part = next((word for word in words if word in _PARTS), None)
        general = "_".join(["", *(word for word in words if word != part)])
        if f"_{name}" in methods:
            return partial(self._call, methods[f"_{name}"])
        if part and general in methods:
            return partial(self._call, methods[general], part)
        raise AttributeError(f"A virtual MultiUSRP has no {name}")

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        self._board.timeline.stall(_ROUND_TRIP)
        if self._board.vanished:
            raise RuntimeError("RuntimeError: fifo ctrl timed out looking for acks")
        return method(self, *arguments)

    def _get_usrp_info(self, way: str, chan: int = 0) -> dict[str, str]:
        number = 0 if self._board.user is None else self._board.user + 1
        return {
            "mboard_id": "N210 (virtual)",
            "mboard_serial": f"VIRTUAL{number}",
            f"{way}_subdev_name": f"XCVR2450 {way.upper()}",
        }

    def _set_subdev_spec(self, way: str, spec: str, mboard: int = 0) -> None:
        if spec.strip() != "A:0":
            raise RuntimeError(f"AssertionError: {spec} is not a valid {way} subdevice specification")

    def _get_sources(self, kind: str, mboard: int) -> list[str]:
        return list(_SOURCES[kind])

    def _get_source(self, kind: str, mboard: int) -> str:
        return self._board.sources[kind]

    def _set_source(self, kind: str, source: str, mboard: int = 0) -> None:
        if source not in _SOURCES[kind]:
            raise RuntimeError(f"ValueError: unhandled {kind} source {source}")
        time = self._board.time_at(self._board.timeline.now)
        self._board.sources[kind] = source
        self._board.set_time(time, at_next_pps=False)

    def _get_rate(self, way: str, chan: int = 0) -> float:
        return self._board.rate[way]

    def _set_rate(self, way: str, rate: float, chan: int = 0) -> None:
        decimation = min(max(round(MASTER_CLOCK / rate), 4), 512)
        step = 4 if decimation > 256 else 2 if decimation > 128 else 1
        self._board.rate[way] = MASTER_CLOCK / (decimation // step * step + self._board.has("coerced_rate"))

    def _get_freq(self, way: str, chan: int = 0) -> float:
        return self._board.frequency[way]

    def _set_freq(self, way: str, request: TuneRequest, chan: int = 0) -> TuneResult:
        return self._board.tune(way, request.target_freq, request.lo_offset)

    def _get_gain_range(self, way: str, chan: int = 0) -> MetaRange:
        return MetaRange(0.0, _TOP_GAIN[way])

    def _get_gain(self, way: str, chan: int = 0) -> float:
        return self._board.gain[way]

    def _set_gain(self, way: str, gain: float, chan: int = 0) -> None:
        self._board.gain[way] = min(max(round(2 * gain) / 2, 0.0), _TOP_GAIN[way])

    def _get_antennas(self, way: str, chan: int = 0) -> list[str]:
        return list(_ANTENNAS)

    def _get_antenna(self, way: str, chan: int = 0) -> str:
        return self._antenna[way]

    def _set_antenna(self, way: str, antenna: str, chan: int = 0) -> None:
        if antenna not in _ANTENNAS:
            raise RuntimeError(f"AssertionError: {antenna} is not a valid xcvr antenna name")
        self._antenna[way] = antenna

    def _get_bandwidth(self, way: str, chan: int = 0) -> float:
        return 19e6 if way == "rx" else 24e6

    def _get_sensor_names(self, way: str, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def _get_sensor(self, way: str, name: str, chan: int = 0) -> SensorValue:
        _check_sensor(name, self._get_sensor_names(way))
        return SensorValue(not self._board.has("lo_unlocked"))

    def _get_mboard_sensor_names(self, mboard: int = 0) -> list[str]:
        return ["mimo_locked", "ref_locked"]

    def _get_mboard_sensor(self, name: str, mboard: int = 0) -> SensorValue:
        _check_sensor(name, self._get_mboard_sensor_names())
        fed = ("mimo",) if name == "mimo_locked" else ("external", "gpsdo")
        return SensorValue(self._board.sources["clock"] in fed and not self._board.has("reference_unlocked"))

    def _get_time_now(self, mboard: int = 0) -> TimeSpec:
        return self._board.time_at(self._board.timeline.now)

    def _get_time_last_pps(self, mboard: int = 0) -> TimeSpec:
        return self._board.last_pps()

    def _set_time_now(self, time_spec: TimeSpec, mboard: int = 0) -> None:
        self._board.set_time(time_spec, at_next_pps=False)

    def _set_time_next_pps(self, time_spec: TimeSpec, mboard: int = 0) -> None:
        self._board.set_time(time_spec, at_next_pps=True)

    def _get_stream(self, way: str, args: StreamArgs) -> RXStreamer | TXStreamer:
        return (RXStreamer if way == "rx" else TXStreamer)(self._board, self._air, args.cpu_format)


def _check_sensor(name: str, names: list[str]) -> None:
    if name not in names:
        raise RuntimeError(f"LookupError: Path not found in tree: sensors/{name}")
