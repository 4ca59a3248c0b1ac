import pickle
import sys

import pytest

from idmalab.process.registry.builtin import BUILTIN_RECEIVERS
from idmalab.process.registry.lookup import choose_receivers, find_receiver
from idmalab.waveform.errors import SettingsError

SageEcm = BUILTIN_RECEIVERS["sage-ecm"]


def names(*arguments, **options):
    return [spec.name for spec in choose_receivers(*arguments, **{"has_truth": True, **options})]


def test_settings_are_typed_and_survive_the_trip_to_a_worker():
    spec = pickle.loads(pickle.dumps(find_receiver(" SAGE-ECM:k=4, Z=5,early-stop=Off")))
    assert spec.name == "sage-ecm:K=4,Z=5,early_stop=false"
    assert spec.build() == SageEcm(K=4, Z=5, early_stop=False)
    assert find_receiver("sage-ecm").info.settings.items() >= {"K": 10, "Z": 20, "early_stop": True}.items()


def test_the_default_is_every_receiver_that_can_run():
    assert names(None) == list(BUILTIN_RECEIVERS)
    assert names(None, has_truth=False) == [name for name in BUILTIN_RECEIVERS if name != "full-csi"]
    with pytest.raises(SettingsError, match="needs the true channel"):
        names("full-csi", has_truth=False)


def test_common_settings_go_where_they_fit(lab):
    asked = ["sage-ecm", "sage-ecm:K=2", "own:Signs", "sage-ecm"]
    assert names(asked, common={"K": 3}) == ["sage-ecm:K=3", "sage-ecm:K=2", "own:Signs"]
    with pytest.raises(SettingsError, match="has the setting K"):
        names("own:Signs", common={"K": 3})


def test_objects_are_named_as_their_text_would_be():
    made, typed = (choose_receivers(each, has_truth=False)[0] for each in (SageEcm(K=4), "sage-ecm:K=4"))
    assert made.info == typed.info
    assert names({"quick": SageEcm(K=1), "usual": "sage-ecm"}) == ["quick", "usual"]


def test_objects_that_differ_only_in_private_state_are_different_versions():
    class Mine:
        def __init__(self, gain):
            self._gain = gain

        def decode(self, observation):
            return self._gain

    versions = [choose_receivers(Mine(gain), has_truth=False)[0].info.version for gain in (1, 1, 2)]
    assert versions[0] == versions[1] != versions[2]


def test_own_receivers_by_module_file_and_entry_point(lab):
    settings = find_receiver("own:Signs:offset=3,pause=1e-3,note=007").info.settings
    assert settings == {"offset": 3, "pause": 0.001, "patience": 10**9, "note": "007"}
    assert find_receiver(f"{lab / 'own.py'}:Signs:offset=2").build().offset == 2

    package = lab / "plugin-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[idmalab.receivers]\nsigns = own:Signs\n")
    sys.path.insert(0, str(lab))
    assert find_receiver("signs:offset=5").build().offset == 5


def test_two_files_of_one_name_are_never_mistaken_for_each_other(lab):
    (lab / "v2").mkdir()
    (lab / "v2" / "own.py").write_text((lab / "own.py").read_text().replace("offset=0", "offset=9"))
    specs = [find_receiver(text) for text in ("own:Signs", "v2/own.py:Signs")]
    assert [spec.build().offset for spec in specs] == [0, 9]
    (lab / "random.py").touch()
    with pytest.raises(SettingsError, match="Rename"):
        find_receiver("random:Random")


def test_an_edit_to_a_module_that_the_receiver_imports_is_a_new_version(lab):
    (lab / "tuning.py").write_text("OFFSET = 1")
    (lab / "tuned.py").write_text(
        "import own\nfrom tuning import OFFSET\ndef make(): return own.Signs(OFFSET)"
    )
    old = find_receiver("tuned:make")
    (lab / "tuning.py").write_text("OFFSET = 22")
    new = find_receiver("tuned:make")
    assert new.info.version != old.info.version and new.build().offset == 22
    with pytest.raises(SettingsError, match="same software"):
        pickle.loads(pickle.dumps(old)).build()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sage-emc", "Did you mean sage-ecm"),
        ("sage-ecm:early_stp=1", "Did you mean early_stop"),
        ("sage-ecm:K=many", "K of sage-ecm must be a number"),
        ("sage-ecm:K=2.5", "whole number"),
        ("sage-ecm:K=0", "K must be"),
        ("sage-ecm:early_stop=7", "true or false"),
        ("sage-ecm:K=1,K=2", "each setting once"),
        ("sage-ecm:K", "Write settings like"),
        ("sage-ecm:K=", "Cannot read"),
        ("sage-ecm,joint", "Repeat -r"),
        ("", "Cannot read"),
        ("nowhere:Thing", "No module named"),
        ("broken:Thing", "SyntaxError"),
        ("own:Sign", "Did you mean Signs"),
        ("own.py", "Try -r own.py:Signs or -r own.py:Fussy or"),
        ("own", "Try -r own:Signs or"),
        ("own:Zzz", "Try -r own:Signs or"),
        ("empty.py", "no class with a method decode"),
        ("own:np", "not a class"),
        ("own:Path", "not a receiver"),
        ("own:Decoded", "Cannot make"),
    ],
)
def test_mistakes_are_explained(lab, text, cause):
    (lab / "broken.py").write_text("def")
    (lab / "empty.py").touch()
    with pytest.raises(SettingsError, match=cause):
        find_receiver(text)
