"""An open USRP, and errors that name it and their cause."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from ...waveform.errors import RadioError
from .driver import Driver

_NOT_ON_USB_OR_SET = re.compile(r"addr|resource|num_recv_frames|type\s*=\s*(?!\s*b200)")
_USB_BUFFER = "num_recv_frames=128"  # a B2xx's own 16 hold 8 ms at 4 MS/s, less than a busy computer needs
_HOW_TO_OPEN = (
    "Check its power and cable, that no other program holds it, and that `uhd_find_devices` lists it with "
    "these args. A B2xx also needs UHD's USB rules and firmware images: on Debian or Ubuntu, `sudo apt "
    "install uhd-host`, then `sudo uhd_images_downloader`, and plug it in again."
)


class Device:
    """`usrp` is pyuhd's MultiUSRP. `read_back` gathers what it says of itself and its settings."""

    def __init__(self, driver: Driver, name: str, args: str):
        self.driver, self.name = driver, f"{name} ({args})"
        self.read_back: dict[str, Any] = {"args": args}
        self.usrp = self._open(args)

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

    def choice(self, key: str, wanted: str, offered: Sequence[str]) -> str:
        """The device's own spelling of a port or a source."""
        for option in offered:
            if option.lower() == wanted.lower():
                return option
        raise RadioError(f"There is no {key} {wanted!r} on {self.name}. Choose from {', '.join(offered)}.")

    def read_master_clock(self) -> float | None:
        with suppress(Exception):  # only advice depends on it
            self.read_back["master_clock_rate"] = float(self.usrp.get_master_clock_rate(0))
        return self.read_back.get("master_clock_rate")

    def _open(self, args: str) -> Any:
        if not _NOT_ON_USB_OR_SET.search(args):
            with suppress(Exception):  # the system may not grant that much memory
                return self.driver.uhd.usrp.MultiUSRP(f"{args},{_USB_BUFFER}")
        try:
            return self.driver.uhd.usrp.MultiUSRP(args)
        except RuntimeError as error:
            bad_value = "It rejects a value in its args. Change that in the bench file."
            remedy = bad_value if "ValueError" in str(error) else _HOW_TO_OPEN
            raise RadioError(f"Cannot open {self.name}: {_one_line(error)}. {remedy}") from error

    def _answers(self) -> bool:
        try:
            self.usrp.get_time_now()
        except RuntimeError:
            return False
        return True


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")
