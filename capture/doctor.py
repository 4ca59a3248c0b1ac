"""Checking the driver and the radios, without transmitting."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..datasets.storage.outputs import PathLike
from ..waveform.errors import IdmalabError, RadioError
from .bench.files import load_bench
from .bench.settings import Bench, radio_name
from .link.meter import noise_variance
from .link.station import explain_faults
from .radios.binding import load_uhd, uhd_version
from .radios.driver import Driver
from .radios.radio import Radio, check_distinct, check_named, directions
from .radios.streams import Receiver
from .recording.session import open_driver
from .triggers.pps_trigger import await_edge
from .triggers.trigger import window_length


@dataclass(frozen=True)
class Finding:
    """The result of one check. When it is not `ok`, the message says how to fix it."""

    subject: str
    ok: bool
    message: str


def diagnose(
    bench: Bench | PathLike | None = None, *, trigger: str | None = None, user: int | None = None
) -> list[Finding]:
    """Check pyuhd, then each of the bench's radios on this computer, or only one user's. Nothing is sent."""
    bench = None if bench is None else load_bench(bench, trigger=trigger)
    findings = [] if bench and bench.virtual else [_check("pyuhd", _describe_binding)]
    if bench and all(finding.ok for finding in findings):
        if user is not None:
            bench.air_format.check_user(user)
        with open_driver(bench) as driver:
            findings += _check_radios(driver, bench, [None, *bench.local_users] if user is None else [user])
    return findings


def _check(subject: str, describe: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, True, describe())
    except IdmalabError as error:
        return Finding(subject, False, str(error))


def _describe_binding() -> str:
    return f"UHD {uhd_version(load_uhd())} loads, and suits NumPy {np.__version__}."


def _check_radios(driver: Driver, bench: Bench, users: list[int | None]) -> Iterator[Finding]:
    radios: list[Radio] = []

    def describe(user: int | None) -> str:
        check_named(bench, [user])
        radio = Radio(driver, bench, user)
        check_distinct([*radios, radio])
        radios.append(radio)
        facts = [
            f"{radio.read_back.get('mboard_id')}, serial {radio.read_back.get('mboard_serial')}",
            "locked",
        ]
        if bench.trigger == "pps":
            await_edge(radio)
            facts.append("PPS seen")
        if "rx" in directions(bench, user):
            facts.append(_describe_noise(radio, window_length(bench.air_format)))
        return ", ".join(facts) + "."

    for user in users:
        yield _check(radio_name(user).removeprefix("the "), partial(describe, user))


def _describe_noise(radio: Radio, length: int) -> str:
    receiver = Receiver(radio)
    radio.retune("rx")
    first = radio.ticks() + round(0.2 * radio.rate)
    receiver.request(first, length)
    window = receiver.collect(first, length)
    if window.flags:
        raise RadioError(f"A trial window was spoiled {explain_faults({radio.user: window.flags})}")
    if not (noise := noise_variance(window.samples())):
        raise RadioError(f"No noise at all comes from {radio.name}. Raise its rx_gain.")
    return f"noise floor {10 * math.log10(noise):.1f} dBFS"
