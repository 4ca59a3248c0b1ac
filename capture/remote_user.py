"""One user radio on a computer of its own."""

import logging
from collections.abc import Callable

from ..datasets.storage.outputs import PathLike
from ..waveform.errors import SettingsError
from .bench.files import load_bench
from .bench.settings import Bench
from .radios.radio import check_named, open_radios
from .recording.session import open_driver
from .triggers.beacon_user import Answer, BeaconUser
from .triggers.payloads import Payloads

_log = logging.getLogger(__name__)


def run_user(
    bench: Bench | PathLike,
    user: int,
    *,
    on_answer: Callable[[Answer], None] | None = None,
    payload: PathLike | None = None,
    modulation: str | None = None,
) -> None:
    """Answer the base station's beacons as one user, until Ctrl-C. Nothing is sent but in answer to one.

    `payload` and `modulation` must be those that the base station was given.
    """
    bench = load_bench(bench, modulation=modulation)
    bench.air_format.check_user(user)
    if bench.virtual:
        raise SettingsError(
            "Virtual air exists only inside `idmalab capture`, which runs a virtual bench's remote users "
            "itself."
        )
    if not bench.user[user].remote:
        raise SettingsError(
            f"The bench file puts user {user} on the base station's computer. Set remote = true in its "
            "[[user]] table, on every computer."
        )
    check_named(bench, [user])
    payloads = Payloads(bench.air_format, payload)
    with open_driver(bench) as driver:
        (radio,) = open_radios(driver, bench, [user])
        _log.info("Listening for beacons as %s. Ctrl-C stops.", radio.name)
        BeaconUser(bench, radio, payloads).serve(on_answer or (lambda answer: None))
