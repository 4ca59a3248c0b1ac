"""The triggers by their names in a bench file."""

from collections.abc import Sequence

from ..bench.settings import Bench
from ..radios.radio import Radio
from .beacon_trigger import BeaconTrigger
from .payloads import Payloads
from .pps_trigger import PpsTrigger
from .trigger import Trigger


def open_trigger(bench: Bench, radios: Sequence[Radio], payloads: Payloads | None = None) -> Trigger:
    """`radios` are the base station, then the users on this computer. Close it to stop them."""
    return (BeaconTrigger if bench.trigger == "beacon" else PpsTrigger)(
        bench, radios[0], radios[1:], payloads
    )
