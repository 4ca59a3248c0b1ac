"""pyuhd's MultiUSRP for a virtual radio."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .air import Air
from .board import Board, chain
from .streamers import RXStreamer, TXStreamer
from .uhd_types import DeviceAddr, MetaRange, SensorValue, StreamArgs, TimeSpec, TuneRequest, TuneResult

_WAYS_AND_SOURCES = {"rx", "tx", "clock", "time"}
_ROUND_TRIP = 1e-4  # seconds for any call to reach the device and return


class MultiUSRP:
    """pyuhd has each setting per direction or source. Here `set_rx_gain(20)` is `_set_gain("rx", 20)`."""

    def __init__(self, board: Board, air: Air, args: DeviceAddr):
        self._board, self._air, self._model = board, air, board.model
        self._subdevs = dict.fromkeys(("rx", "tx"), self._model.subdevs)
        if "master_clock_rate" in args.to_dict() and not self._model.has_max2829:  # an N210 ignores it
            board.fix_clock(args.number("master_clock_rate", 0))
        frames = int(args.number("num_recv_frames", 16))
        self._host_buffer = self._model.host_buffer or frames * self._model.packet

    def __getattr__(self, name: str) -> Callable[..., Any]:
        words, methods = name.split("_"), vars(MultiUSRP)
        part = next((word for word in words if word in _WAYS_AND_SOURCES), None)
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

    def _chain(self, way: str, chan: int) -> str:
        if not 0 <= chan < self._get_num_channels(way):
            raise RuntimeError(
                f"LookupError: IndexError: multi_usrp: there is no {way.upper()} channel {chan}"
            )
        return chain(way, chan)

    def _get_num_channels(self, way: str) -> int:
        return len(self._subdevs[way])

    def _get_usrp_info(self, way: str, chan: int = 0) -> dict[str, str]:
        number = 0 if self._board.user is None else self._board.user + 1
        return {
            "mboard_id": f"{self._model.name} (virtual)",
            "mboard_serial": f"VIRTUAL{number}",
            f"{way}_subdev_name": f"{self._model.board} {way.upper()}",
            f"{way}_antenna": self._get_antenna(way, chan),
        }

    def _set_subdev_spec(self, way: str, spec: str, mboard: int = 0) -> None:
        if not set(spec.split()) <= set(self._model.subdevs):
            raise RuntimeError(f"AssertionError: {spec} is not a valid {way} subdevice specification")
        self._subdevs[way] = tuple(dict.fromkeys(spec.split()))

    def _get_sources(self, kind: str, mboard: int) -> list[str]:
        sources = self._model.clock_sources if kind == "clock" else self._model.time_sources
        only_if_fitted = self._model.has_max2829 and kind == "clock"
        return [name for name in sources if name != "gpsdo" or self._board.habits.gpsdo or not only_if_fitted]

    def _get_source(self, kind: str, mboard: int) -> str:
        return self._board.sources[kind]

    def _set_source(self, kind: str, source: str, mboard: int = 0) -> None:
        if source not in self._get_sources(kind, mboard):
            raise RuntimeError(f"ValueError: unhandled {kind} source {source}")
        if source == "gpsdo" and not self._board.habits.gpsdo:
            raise RuntimeError("LookupError: KeyError: no GPSDO is fitted")
        time = self._board.time_at(self._board.timeline.now)
        self._board.sources[kind] = source
        self._board.set_time(time, at_next_pps=False)

    def _get_master_clock_rate(self, mboard: int = 0) -> float:
        return self._board.clock

    def _get_rate(self, way: str, chan: int = 0) -> float:
        return self._board.rates[self._chain(way, chan)]

    def _set_rate(self, way: str, rate: float, chan: int = 0) -> None:
        self._board.set_rate(self._chain(way, chan), rate)

    def _get_freq(self, way: str, chan: int = 0) -> float:
        name = self._chain(way, chan)
        return self._board.reported_lo[name] + self._board.shift[name]

    def _set_freq(self, way: str, request: TuneRequest, chan: int = 0) -> TuneResult:
        return self._board.tune(self._chain(way, chan), request.target_freq, request.lo_offset)

    def _get_gain_range(self, way: str, chan: int = 0) -> MetaRange:
        return MetaRange(0.0, self._model.sides[way].top_gain)

    def _get_gain(self, way: str, chan: int = 0) -> float:
        return float(self._board.gain[self._chain(way, chan)])

    def _set_gain(self, way: str, gain: float, chan: int = 0) -> None:
        side = self._model.sides[way]
        stepped = round(gain / side.gain_step) * side.gain_step
        self._board.gain[self._chain(way, chan)] = min(max(stepped, 0.0), side.top_gain)

    def _get_antennas(self, way: str, chan: int = 0) -> list[str]:
        return list(self._model.sides[way].ports)

    def _get_antenna(self, way: str, chan: int = 0) -> str:
        return self._board.port[self._chain(way, chan)]

    def _set_antenna(self, way: str, antenna: str, chan: int = 0) -> None:
        if antenna not in self._get_antennas(way):
            raise RuntimeError(f"AssertionError: {antenna} is not a valid {way} antenna name")
        self._board.port[self._chain(way, chan)] = antenna

    def _get_bandwidth(self, way: str, chan: int = 0) -> float:
        return self._model.sides[way].bandwidth

    def _get_sensor_names(self, way: str, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def _get_sensor(self, way: str, name: str, chan: int = 0) -> SensorValue:
        _check_sensor(name, self._get_sensor_names(way))
        return SensorValue(not self._board.has("lo_unlocked", chan))

    def _get_mboard_sensor_names(self, mboard: int = 0) -> list[str]:
        return list(self._model.sensors)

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
        channels = tuple(args.channels or [0])
        for channel in channels:
            self._chain(way, channel)
        self._board.stream_on(way, channels)
        if way == "tx":
            return TXStreamer(self._board, self._air, args)
        sharing = 1 if self._model.host_buffer else len(channels)
        return RXStreamer(self._board, self._air, args, self._host_buffer // sharing)


def _check_sensor(name: str, names: list[str]) -> None:
    if name not in names:
        raise RuntimeError(f"LookupError: Path not found in tree: sensors/{name}")
