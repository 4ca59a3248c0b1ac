import importlib
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from idmalab.process import Decoded, Joint, process_capture
from idmalab.process.registry.builtin import BUILTIN_RECEIVERS
from idmalab.process.registry.lookup import choose_receivers
from idmalab.waveform.compiled import fingerprint

CELL = """
import functools, re
import numpy as np
GAIN, TABLE, OPTIONS = 1.0, np.arange(3), {"depth": 1}
@functools.cache
def deeper(): return PATTERN, exp, RNG
RNG = np.random.default_rng(1)
from numpy import exp
PATTERN = re.compile("a")
def helper(scale=2): return GAIN * scale * TABLE.sum() * OPTIONS["depth"] * deeper()
class Mine:
    def decode(self, observation): return [helper() for _ in range(2)]
"""


def version(choice):
    return choose_receivers(choice, has_truth=True)[0].info.version


def edit(monkeypatch, module):
    """As if the module's file had held something else when it was imported."""
    spec, _, codes = fingerprint._sources[module]
    monkeypatch.setitem(fingerprint._sources, module, (spec, b"edited", codes))


@pytest.mark.parametrize(
    ("module", "changed"),
    [
        ("process.receivers.joint.receiver", {"joint"}),
        ("process.kernels.decoder", {"joint", "sage-ecm", "decoding:Mine"}),
        ("waveform.search.window", {"joint", "sage-ecm", "decoding:Mine", "own:Signs"}),
        ("waveform.air_format", {"joint", "sage-ecm", "decoding:Mine", "own:Signs"}),
    ],
)
def test_an_edit_changes_the_receivers_that_run_it_and_no_other(lab, monkeypatch, module, changed):
    (lab / "decoding.py").write_text(
        "class Mine:\n    def decode(self, observation):\n"
        "        from idmalab import process\n        return process.decode_chips(observation)"
    )
    before = {name: version(name) for name in ("joint", "sage-ecm", "decoding:Mine", "own:Signs")}
    edit(monkeypatch, f"idmalab.{module}")
    assert {name for name in before if version(name) != before[name]} == changed
    assert not [name for name in fingerprint._sources if "reporting" in name or ".capture." in name]


def test_the_built_in_versions_are_the_same_in_every_process_and_after_running(lab):
    process_capture("c.h5", "r.h5", "joint", jobs=1, frames=[0])
    code = (
        "from idmalab.process.registry.lookup import choose_receivers\n"
        "for spec in choose_receivers(None, has_truth=True): print(spec.info.version)"
    )
    fresh = subprocess.check_output(
        [sys.executable, "-c", code], text=True, env=os.environ | {"PYTHONHASHSEED": "5"}
    )
    assert fresh.splitlines() == [version(name) for name in BUILTIN_RECEIVERS]


def test_a_constant_set_from_outside_is_a_new_version(monkeypatch):
    before = version(Joint())
    monkeypatch.setattr("idmalab.waveform.air_format.BLOCK_LENGTH", 96)
    assert version(Joint()) != before


@pytest.mark.parametrize("scope", [{"__name__": "__main__"}, {}])
def test_a_notebooks_helpers_and_globals_count(scope):
    exec(CELL, scope)
    seen = [version(scope["Mine"]())]
    exec(f"\n\nunrelated = 5\n{CELL}", scope)
    assert version(scope["Mine"]()) == seen[0]
    for change in (
        "GAIN = 1.5",
        "TABLE[1] = 7",
        "OPTIONS['depth'] = 2",
        "PATTERN = re.compile('b')",
        "def deeper(): return 2",
        "helper.__defaults__ = (3,)",
        "Mine.__call__ = helper",
        "Mine.extra = 1",
    ):
        exec(change, scope)
        seen.append(version(scope["Mine"]()))
        assert seen[-1] not in seen[:-1], change


@pytest.mark.parametrize("by_text", [True, False])
@pytest.mark.parametrize(("old", "new"), [("real > 0", "real < 0"), ("LIMIT = 1", "LIMIT = 2")])
def test_code_that_was_edited_after_its_import_never_passes_for_the_new_code(lab, old, new, by_text):
    source = lab / "stale.py"
    source.write_text("LIMIT = 1\nclass Mine:\n    def decode(self, seen): return seen.real > 0, LIMIT\n")
    sys.path.insert(0, str(lab))
    module = importlib.import_module("stale")
    source.write_text(source.read_text().replace(old, new) + "\n")
    stale = version("stale:Mine" if by_text else module.Mine())
    importlib.reload(module)
    assert version("stale:Mine" if by_text else module.Mine()) != stale
    del sys.modules["stale"]


@pytest.mark.parametrize("body", ["self.lock = threading.Lock()", "type(self).decode = lambda *_: eval('1')"])
def test_what_cannot_be_looked_into_is_never_the_same(body):
    scope = {"threading": threading}
    exec(f"class Mine:\n    def __init__(self): {body}\n    def decode(self, observation): pass", scope)
    receiver = scope["Mine"]()
    assert version(receiver) != version(receiver)


def test_a_cache_that_the_receiver_fills_is_no_edit(lab):
    cache = {}

    class Mine:
        def decode(self, observation):
            return Decoded(cache.setdefault("zeros", np.zeros((2, 96))))

    before = version(Mine())
    process_capture("c.h5", "r.h5", Mine(), jobs=1)
    assert cache and version(Mine()) == before
    cache["zeros"] += 1
    assert version(Mine()) != before
