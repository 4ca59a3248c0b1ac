"""What UHD's simulator lacks: a clock with PPS, timed and repeated receives, a second channel, and air.

All of that is this project's model. The driver, the transport and the packets are UHD's own.

The air is a folder. Radio n leaves each burst in `tx-n-AIRTICK-TICK.npy` and each finite window that it
hands to the host in `rx-n-TICK.npy`, or from its second channel in `rx1-n-TICK.npy`. TICK is on its own
clock, and AIRTICK counts samples since 1970. Each burst is named in `bursts` as it begins to come from
the host. Whoever would hear it waits for its file, so that a slow computer delays samples but changes none.
"""

import collections
import copy
import functools
import math
import queue
import sys
import threading
import time

import numpy as np
from uhd.chdr import ChdrHeader, ChdrPacket, PacketType
from usrp_mpm.simulator.chdr_endpoint import ChdrEndpoint
from usrp_mpm.simulator.chdr_stream import ChdrInputStream, ChdrOutputStream
from usrp_mpm.simulator.noc_block_regs import NocBlockPort, NocBlockRegs, StreamEndpointPort
from usrp_mpm.simulator.rfnoc_common import StreamSpec
from usrp_mpm.simulator.rfnoc_graph import RFNoCGraph, XbarNode, XportNode
from usrp_mpm.simulator.stream_endpoint_node import StreamEndpointNode

NOISE = 30  # steps, in each of I and Q
PATH_GAINS = (0.25, -0.125)  # to each channel
LATENCY = 0.02  # seconds before a packet is made, in which the first of a burst can reach its radio
LATE_STAMPS = (42, 7)  # of a stream's first command and of the others, as on a B2xx; a tick is a sample here


@functools.lru_cache(maxsize=8)
def await_burst(path):
    deadline = time.monotonic() + 2
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.002)
    return np.load(path) if path.exists() else np.zeros((0, 2))


class Clock:
    """Runs with the computer's clock, whose whole seconds are the PPS edges."""

    def __init__(self, uptime):
        self._uptime = uptime
        self.restart(1e6)

    def restart(self, rate):
        self.rate = rate
        self._zeros = [(0, math.floor(time.time()) - self._uptime, 0)]  # (valid from, a second, its tick)

    def ticks(self, instant):
        _, second, ticks = next(zero for zero in reversed(self._zeros) if zero[0] <= instant)
        return ticks + round((instant - second) * self.rate)

    def set(self, ticks, at_next_pps):
        now = time.time()
        second = math.floor(now) + at_next_pps
        late = 0 if at_next_pps else round((now - second) * self.rate)
        self._zeros.append((second if at_next_pps else now, second, ticks - late))

    def air_tick(self, ticks):
        _, second, shown = next(zero for zero in reversed(self._zeros) if zero[0] <= time.time())
        return second * round(self.rate) + ticks - shown


class Antenna:
    def __init__(self, folder, number, clock, channel):
        self._folder, self._number, self._clock, self.channel = folder, number, clock, channel
        self._rng = np.random.default_rng([number, channel])
        self._packets, self._name = [], None
        self._announcements = (folder / "bursts").open("ab", buffering=0)
        self._announced = (folder / "bursts").open("rb", buffering=0)
        self._others = collections.deque(maxlen=32)

    def accept_packet(self, packet):
        if not self._packets and (start := packet.get_timestamp()) is not None:
            self._name = f"{self._number}-{self._clock.air_tick(start)}-{start}"
            self._announcements.write(f"{self._name}\n".encode())
        self._packets.append(bytes(packet.get_payload_bytes()))
        if packet.get_header().eob:
            if self._name:
                self.save(f"tx-{self._name}", b"".join(self._packets))
            self._packets, self._name = [], None

    def save(self, name, data):
        partial = self._folder / f"partial-{name}.npy"
        np.save(partial, np.frombuffer(data, "<i2").reshape(-1, 2))
        partial.rename(self._folder / f"{name}.npy")

    def hear(self, ticks, count):
        first = self._clock.air_tick(ticks)
        pairs = self._rng.normal(0, NOISE, (count, 2))
        self._others += self._announced.read().decode().split()
        for name in self._others:
            sender, start, _ = map(int, name.split("-"))
            if sender != self._number and -count < (offset := first - start) < 1 << 16:
                part = await_burst(self._folder / f"tx-{name}.npy")[max(0, offset) : offset + count]
                pairs[max(0, -offset) :][: len(part)] += PATH_GAINS[self.channel] * part
        return np.rint(pairs).astype("<i2").tobytes()

    def close(self):
        pass


class Output(ChdrOutputStream):
    """Serves one stream command after another, in real time."""

    def __init__(self, endpoint, spec, antenna, clock, number):
        self.commands, self.stopped = queue.Queue(), threading.Event()
        self._clock, self._number, self._has_streamed = clock, number, False
        super().__init__(endpoint.log, endpoint.chdr_w, antenna, spec, endpoint.send_wrapper)
        self.strs_queue = queue.Queue()

    def _tx_worker(self):
        while True:
            self._serve(*self.commands.get())

    def _serve(self, command, stopped):
        first = command.init_timestamp if command.is_timed else self._clock.ticks(time.time())
        first, self._has_streamed = first + LATE_STAMPS[self._has_streamed], True
        end = math.inf if command.is_continuous else first + command.total_samples
        ticks, window = first, []
        while ticks < end:
            count = min(command.packet_samples // 4, end - ticks)
            if stopped.wait(
                max(0, (ticks + count - self._clock.ticks(time.time() - LATENCY)) / self._clock.rate)
            ):
                return
            payload = self.sample_source.hear(ticks, count)
            if not command.is_continuous:
                window.append(payload)
            if ticks + count == end:
                name = f"rx{self.sample_source.channel or ''}-{self._number}-{first}"
                self.sample_source.save(name, b"".join(window))
            self._send(command, ticks, payload, last=ticks + count == end)
            ticks += count

    def _send(self, command, ticks, payload, last):
        header = ChdrHeader()
        header.pkt_type, header.dst_epid = PacketType.DATA_WITH_TS, command.dst_epid
        header.seq_num, header.eob = self.data_seq_num % (1 << 16), last
        packet = ChdrPacket(self.chdr_w, header, b"", ticks)
        packet.set_payload_bytes(payload)
        data = bytes(packet.serialize())
        size = math.ceil(len(data) / 8) * 8  # flow control counts whole words
        while not self.strs_queue.empty() or not self._can_fit_packet(size):
            self._update_recv(self.strs_queue.get().get_payload_strs())
        self.send_wrapper.send_data(data, command.addr)
        self.xfer.count_packet(size)
        self.data_seq_num += 1


def install(folder, number):
    ChdrPacket.to_string_with_payload = lambda _: ""  # it is made for every packet, for a log that is off
    clock = Clock(uptime=100 * number)
    _give_clock(sys.modules["usrp_mpm.periph_manager.sim"].sim, clock)

    def begin_output(endpoint, spec):
        spec.dst_epid = endpoint.dst_epid
        if endpoint.downstream_capacity:  # set once for each new streamer
            spec.capacity_packets, spec.capacity_bytes = endpoint.downstream_capacity
            endpoint.downstream_capacity = None
            end_output(endpoint)
            antenna = Antenna(folder, number, clock, endpoint.node_inst)
            endpoint.output_stream = Output(endpoint, spec, antenna, clock, number)
        endpoint.output_stream.commands.put((copy.copy(spec), endpoint.output_stream.stopped))
        spec.is_timed = False

    def end_output(endpoint):
        if output := endpoint.output_stream:
            output.stopped.set()
            output.stopped = threading.Event()

    def begin_input(endpoint):
        antenna = Antenna(folder, number, clock, endpoint.node_inst)
        endpoint.input_stream = ChdrInputStream(
            endpoint.log, endpoint.chdr_w, antenna, endpoint.send_wrapper, endpoint.epid
        )

    StreamEndpointNode.begin_output, StreamEndpointNode.end_output = begin_output, end_output
    StreamEndpointNode.begin_input = begin_input
    _give_second_channel()


def _give_second_channel():
    """The simulated radio has two ports, but one stream endpoint and one set of registers for both."""

    def nodes(core):
        endpoints = [StreamEndpointNode(port, core.source_gen, core.sink_gen) for port in (0, 1)]
        endpoints[1].has_ctrl = False
        return [XportNode(0), XbarNode(0, [2, 3], [0]), *endpoints]

    def build_graph(graph, *arguments):
        build_one_channel(graph, *arguments)
        regs, specs, write = graph.regs, [graph.stream_spec, StreamSpec()], graph.regs.write_radio
        ends = [
            (StreamEndpointPort(port, 0).to_tuple(2), NocBlockPort(0, port).to_tuple(2)) for port in (0, 1)
        ]
        regs.adjacency_list = ends + [pair[::-1] for pair in ends]
        regs.adjacency_list_reg = NocBlockRegs._parse_adjacency_list(regs.adjacency_list)

        def write_radio(address, value):
            channel, register = divmod(address - 0x1000, 0x80)
            graph.stream_spec, regs.resolve_ep_towards_outputs = specs[channel], lambda _: ends[channel][0]
            write(0x1000 + register, value)

        regs.write_radio = write_radio

    build_one_channel = RFNoCGraph.__init__
    ChdrEndpoint.get_default_nodes, RFNoCGraph.__init__ = nodes, build_graph


def _give_clock(device, clock):
    sources = {"time": "internal", "clock": "internal"}
    set_rate = device._simulator_sample_rate

    def note_rate(self, rate):
        if rate != clock.rate:
            clock.restart(rate)
        set_rate(self, rate)

    device._simulator_sample_rate = note_rate
    device.set_timekeeper_time = lambda _, keeper, ticks, next_pps: clock.set(ticks, next_pps)
    device.get_timekeeper_time = lambda _, keeper, last_pps: max(
        0, clock.ticks(math.floor(time.time()) if last_pps else time.time())
    )
    for kind in sources:
        setattr(device, f"get_{kind}_sources", lambda _: ["internal", "external"])
        setattr(device, f"get_{kind}_source", lambda _, kind=kind: sources[kind])
        setattr(device, f"set_{kind}_source", lambda _, source, kind=kind: sources.update({kind: source}))
    device.mboard_sensor_callback_map = {"ref_locked": "reference_sensor"}
    device.reference_sensor = lambda _: {"name": "ref_locked", "type": "BOOLEAN", "unit": "", "value": "true"}
