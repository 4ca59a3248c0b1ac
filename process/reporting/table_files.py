"""A table's rows for other programs: CSV, or MATLAB's .mat."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.exporting.results import spreadsheet_text
from ...datasets.storage.outputs import PathLike, atomic_output
from .wording import MODULATIONS, AnyRow


def save_table(rows: Sequence[AnyRow], output: PathLike, *, force: bool = False) -> Path:
    """Write a comparison's rows, users, totals, pairs or gains: as .mat if `output` ends so, or else as CSV.

    A .mat has a variable for each key: a column of doubles, with NaN for "not known", or a cell of texts.
    """
    records = [asdict(row) for row in rows]
    with atomic_output(output, force=force) as partial:
        if Path(output).suffix.lower() == ".mat":
            import scipy.io

            with partial.open("wb") as file:
                scipy.io.savemat(file, _columns(records), oned_as="column")
        else:
            partial.write_text(to_csv(records), encoding="utf-8", errors="replace")
    return Path(output)


def to_csv(records: Sequence[Mapping[str, Any]], digits: int = 17) -> str:
    """Records with the same keys. An unknown value is left empty, and text stays text in a spreadsheet."""

    def field(value: Any) -> Any:
        if isinstance(value, float):
            return float(f"{value:.{digits}g}")
        if isinstance(value, tuple):
            return _joined(value)
        return spreadsheet_text(value) if isinstance(value, str) and value not in MODULATIONS else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(record.keys() for record in records[:1])
    writer.writerows(map(field, record.values()) for record in records)
    return text.getvalue()


def _joined(antennas: Sequence[int] | None) -> str:
    return "+".join(map(str, antennas or ()))


def _columns(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    columns = {}
    for key in records[0] if records else ():
        values = [
            _joined(record[key]) if key.endswith("antennas_used") else record[key] for record in records
        ]
        is_text = key == "renamed_from" or isinstance(values[0], str)
        columns[key] = (
            np.array([value or "" for value in values], object) if is_text else np.array(values, float)
        )
    return columns
