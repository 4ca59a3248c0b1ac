"""From a capture to a plot: python examples/compare_two_settings.py C.h5"""

import sys

from idmalab.datasets import open_capture
from idmalab.process import SageEcm, compare_results, plot_curves, process_capture

if __name__ == "__main__":  # worker processes import this file on Windows and macOS
    with open_capture(sys.argv[1]) as capture:
        print(f"{len(capture)} frames of {capture.header.air_format}")
        print(f"The first has {len(capture[0].samples(capture.header.scale))} samples.")

    receivers = {"one-shot": "one-shot", "brief": SageEcm(K=2, Z=5), "thorough": SageEcm()}
    comparison = compare_results(process_capture(sys.argv[1], "two-settings.h5", receivers))
    for row in comparison.rows:
        print(f"{row.receiver} at {row.ebn0_db} dB: FER {row.fer}")
    for pair in comparison.pairs(baseline="thorough"):
        print(f"{pair.receiver} against thorough at {pair.ebn0_db} dB: p = {pair.p_value:.2g}")
    plot_curves(comparison.rows, "two-settings.pdf", force=True)
