"""Checking the driver and the radios, and only when asked, the links between them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets.captures.records import FrameFlag
from ..datasets.storage.kinds import OTHER
from ..datasets.storage.outputs import PathLike, atomic_output, check_output
from ..waveform.errors import IdmalabError, RadioError, SettingsError
from .bench.files import load_bench
from .bench.settings import Bench, radio_name
from .link.faults import explain_faults
from .link.levels import Leveller
from .link.profile import Profile, decibels, describe_noise, duration
from .link.station import Station
from .link.trial import prove_link
from .radios.binding import load_uhd, uhd_version
from .radios.driver import Driver
from .radios.noise import measure_noise
from .radios.radio import Radio, check_distinct, check_named, directions
from .radios.settling import STILL, let_settle
from .radios.streams import ROUNDING_NOISE, Receiver, Window
from .recording.session import open_driver
from .triggers.choice import open_trigger
from .triggers.pps_trigger import await_edge

_log = logging.getLogger(__name__)

_PICTURES = (".png", ".pdf", ".svg")
_LISTENING = 20_000  # samples in a trial window


@dataclass(frozen=True)
class Finding:
    """The result of one check. When it is not `ok`, the message says how to fix it.

    `details` holds the link trial's figures.

    >>> [(finding.subject, finding.ok) for finding in diagnose("virtual-paper", user=1)]
    [('user 1', True)]
    """

    subject: str
    ok: bool
    message: str
    details: dict[str, Any] | None = None


def diagnose(
    bench: Bench | PathLike | None = None,
    *,
    trigger: str | None = None,
    user: int | None = None,
    transmit: bool = False,
    plot: PathLike | None = None,
    force: bool = False,
    modulation: str | None = None,
    virtual: bool | str = False,
) -> list[Finding]:
    """Check pyuhd, then each of the bench's radios on this computer, or only one user's.

    Nothing is sent unless `transmit`, which goes on to the link trial that precedes every capture, and can
    draw its profile to `plot`. `modulation` and `virtual` are as for `record_capture`.
    """
    if bench is None and (transmit or virtual):
        raise SettingsError("Name a bench file to try. `idmalab init` writes one.")
    if transmit and user is not None:
        raise SettingsError("--transmit tries the whole bench, from the base station. Leave --user out.")
    sources = [] if bench is None or isinstance(bench, Bench) else [bench]
    if plot is not None:
        if not transmit:
            raise SettingsError("--plot draws the link trial, which sends. Add --transmit.")
        if Path(plot).suffix.lower() not in _PICTURES:
            raise SettingsError(f"Cannot draw to {plot}. End its name in {' or '.join(_PICTURES)}.")
        check_output(plot, force=force, inputs=sources, kind=OTHER)
    if bench is not None:
        bench = load_bench(bench, trigger=trigger, virtual=virtual, modulation=modulation)
    findings = [] if bench and bench.virtual else [_check("pyuhd", _describe_binding)]
    if bench is None or not all(finding.ok for finding in findings):
        return findings
    if user is not None:
        bench.air_format.check_user(user)
    radios: list[Radio] = []
    with open_driver(bench) as driver:
        findings += _check_radios(
            driver, bench, [None, *bench.local_users] if user is None else [user], radios
        )
        if not transmit or not all(finding.ok for finding in findings):
            return findings
        try:
            profile, links = _try_links(bench, radios)
        except RadioError as error:
            return [*findings, Finding("link trial", False, str(error))]
    if plot is not None:
        from .link.drawing import draw_profile  # matplotlib is slow to load

        with atomic_output(plot, force=force, inputs=sources, kind=OTHER) as partial_plot:
            draw_profile(profile, partial_plot, virtual=bench.virtual is not None)
    return findings + links


def _check(subject: str, describe: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, True, describe())
    except IdmalabError as error:
        return Finding(subject, False, str(error))


def _describe_binding() -> str:
    return f"UHD {uhd_version(load_uhd())} loads, and suits NumPy {np.__version__}."


def _check_radios(
    driver: Driver, bench: Bench, users: list[int | None], radios: list[Radio]
) -> Iterator[Finding]:
    """Those that open are added to `radios`."""

    def describe(user: int | None) -> str:
        check_named(bench, [user])
        radio = Radio(driver, bench, user)
        check_distinct([*radios, radio])
        radios.append(radio)
        facts = [
            f"{radio.read_back.get('mboard_id')}, serial {radio.read_back.get('mboard_serial')}",
            "locked",
            radio.ports,
        ]
        if bench.trigger == "pps":
            await_edge(radio)
            facts.append("PPS seen")
        if "rx" in directions(bench, user):
            facts.append(_describe_receiver(radio, bench.settle))
        for warning in radio.warnings:
            _log.warning("On %s: %s", radio_name(user), warning)
        return ", ".join(facts) + "."

    for user in users:
        yield _check(radio_name(user).removeprefix("the "), partial(describe, user))


def _describe_receiver(radio: Radio, settle: float) -> str:
    receiver = Receiver(radio, settle)
    radio.retune("rx")

    def listen(bearing: FrameFlag) -> Window:
        for _ in range(3):  # one may meet a busy computer, or someone else's strong packet
            if not (window := receiver.listen(_LISTENING)).flags & ~bearing:
                return window
        raise RadioError(f"A trial window was spoiled {explain_faults({radio.user: window.flags})}")

    still = let_settle(receiver, partial(listen, FrameFlag.CLIPPED)) < STILL
    noise = measure_noise([listen(FrameFlag(0)) for _ in range(3)])
    if not noise.variance.any():
        raise RadioError(f"No noise at all comes from {radio.name}. Raise its rx_gain.")
    settling = f"DC still after {duration(receiver.settle)}" if still else "DC never still"
    return f"{settling}, {describe_noise(decibels(np.maximum(noise.variance, ROUNDING_NOISE)), noise.spurs)}"


def _try_links(bench: Bench, radios: list[Radio]) -> tuple[Profile, list[Finding]]:
    with closing(open_trigger(bench, radios)) as trigger:
        station = Station(trigger)
        profile = prove_link(station)
        leveller = Leveller(station, profile)
        reach = leveller.calibrate()["highest_ebn0_db"]
    shared = {key: value for key, value in asdict(profile).items() if key != "links"}
    findings = [Finding("link trial", True, profile.describe(), shared)]
    links = {link.user: link for link in profile.links}
    for user in range(len(bench.user)):
        if link := links.get(user):
            top = f" It reaches Eb/N0 {reach[user]:.1f} dB." if reach else ""
            findings.append(Finding(f"link of user {user}", True, link.describe() + top, asdict(link)))
        else:
            message = "The base station does not hear it. Check the antennas and gains, or raise its `level`."
            findings.append(Finding(f"link of user {user}", False, message))
    obstacles = ((ebn0, leveller.obstacle(ebn0)) for ebn0 in bench.ebn0)
    return profile, findings + [
        Finding(f"Eb/N0 {ebn0:g} dB", False, f"{why}.") for ebn0, why in obstacles if why
    ]
