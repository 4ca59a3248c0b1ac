# One short pass through the commands, in the current folder: every dependency gets used.
idmalab --help >/dev/null
idmalab sweep --help >/dev/null
idmalab init bench.toml
idmalab capture virtual -o capture.h5 --ebn0 8,12 --frames 2
idmalab export capture.h5 copy.sigmf-meta
idmalab import copy.sigmf-meta -o copy.h5
idmalab process copy.h5 -o results.h5 -r joint -r sage-ecm --jobs 2
idmalab verify capture.h5
idmalab report results.h5 -o report.html
idmalab compare results.h5 --json | python -c '
import json, sys
rows = [row for row in json.load(sys.stdin) if row["receiver"] == "joint"]
assert [(row["frames"], row["bit_errors"]) for row in rows] == [(2, 0), (2, 0)], rows
print("The short job passed.")'
