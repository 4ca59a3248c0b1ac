"""The options that `compare` and `report` share."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..waveform.errors import SettingsError
from .options import number_list

if TYPE_CHECKING:
    from ..process.analysis.comparison import Comparison
    from ..process.analysis.rates import Metric


def grouped_option(*flags: str, panel: str, **settings: Any) -> Any:
    return typer.Option(*flags, rich_help_panel=panel, **settings)


_DATA, PLOT = "What to compare", "Plots"
Results = Annotated[list[Path], typer.Argument(help="Result files, or sweep folders.", readable=False)]
Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--at",
        metavar="RATE",
        help="Give gains at this error rate, such as fer=0.02 or ber=1e-3,1e-5. Repeat it for several.",
        show_default="fer=0.1, fer=0.01",
    ),
]
BinDb = Annotated[float, grouped_option(panel=_DATA, help="Bin width for frames grouped by measured Eb/N0.")]
Unpaired = Annotated[
    bool,
    grouped_option("--unpaired", panel=_DATA, help="List different captures side by side, without pairing."),
]
Pool = Annotated[
    bool,
    grouped_option("--pool", panel=_DATA, help="Join captures of one format: one row a receiver and level."),
]
WithoutHit = Annotated[
    bool, grouped_option("--without-hit", panel=_DATA, help="Leave out the frames that other traffic hit.")
]
Chosen = Annotated[
    list[str] | None,
    grouped_option(
        "--receiver", "-r", panel=_DATA, metavar="NAME", help="Only this receiver. Repeat it for several."
    ),
]
Removed = Annotated[
    list[str] | None, grouped_option("--remove", panel=_DATA, metavar="NAME", help="Leave this receiver out.")
]
Renamed = Annotated[
    list[str] | None,
    grouped_option(
        "--rename",
        panel=_DATA,
        metavar="OLD=NEW",
        help="Show a receiver under another name. In plots, $...$ is mathematics.",
    ),
]
Overlay = Annotated[
    bool | None,
    grouped_option(
        "--overlay/--no-overlay",
        panel=PLOT,
        help="Draw different sources in one panel.",
        show_default="if they differ in modulation or antennas",
    ),
]
Colours = Annotated[
    list[str] | None,
    grouped_option("--colour", "--color", panel=PLOT, metavar="NAME=COLOUR", help="Such as mine=teal."),
]


def read_targets(texts: list[str] | None) -> list[tuple["Metric", float]]:
    from ..process.analysis.pairing import DEFAULT_TARGETS

    targets: list[tuple[Metric, float]] = []
    for text in texts or ():
        metric, _, numbers = text.lower().replace(" ", "").partition("=")
        rates: tuple[float, ...] = ()
        with suppress(SettingsError):
            rates = number_list(numbers, "--at")
        if metric not in ("ber", "fer") or not rates or not all(0 < rate < 1 for rate in rates):
            raise SettingsError(
                f"--at takes a rate between 0 and 1, as in fer=0.02 or ber=1e-5; got {text!r}."
            )
        targets += [("ber" if metric == "ber" else "fer", rate) for rate in rates]
    return targets or list(DEFAULT_TARGETS)


def open_comparison(results: list[Path], options: dict[str, Any]) -> "Comparison":
    from ..process.analysis.comparison import compare_results

    return compare_results(
        results,
        **{name: options[name] for name in ("bin_db", "unpaired", "pool", "without_hit")},
        receivers=options["receivers"] or (),
        remove=options["remove"] or (),
        rename=options["rename"] or (),
        ebn0_db=None if options["ebn0"] is None else number_list(options["ebn0"], "--ebn0"),
    )


def read_colours(texts: list[str] | None, comparison: "Comparison") -> dict[str, str]:
    if wrong := [text for text in texts or () if "=" not in text]:
        raise SettingsError(f"--colour takes NAME=COLOUR, such as joint=teal; got {wrong[0]!r}.")
    return {
        comparison.find_receiver(text.rpartition("=")[0]): text.rpartition("=")[2] for text in texts or ()
    }
