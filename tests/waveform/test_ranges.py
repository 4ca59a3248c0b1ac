import math

import pytest

from idmalab.waveform.errors import SettingsError
from idmalab.waveform.ranges import number_list, whole_number_list


def test_lists_and_ranges_mix_and_a_range_holds_its_last_value():
    assert number_list("-4:2:0, 7,-inf", "x") == (-4, -2, 0, 7, -math.inf)
    assert number_list("0:0.1:0.3", "x") == (0, 0.1, 0.2, 0.3)
    assert number_list("1:2:4", "x") == (1, 3)
    assert whole_number_list("0:1:4999", "x", most=5000) == tuple(range(5000))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        *((text, "separated by commas") for text in ("", "8;12", "4::8", "a")),
        *(
            (text, "FIRST:STEP:LAST")
            for text in ("8:2:4", "4:0:8", "0:1e-9:1", "0:1:inf", "nan:1:2", "1:2:3:4")
        ),
        ("10:20", "such as 10:1:20"),
        ("2.5", "whole numbers"),
        ("inf", "whole numbers"),
    ],
)
def test_a_wrong_list_is_answered_with_the_spelling(text, remedy):
    with pytest.raises(SettingsError, match=f"--frames.*{remedy}"):
        whole_number_list(text, "--frames")
