import pytest

from berthsight import InputError, load_settings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('latency_s = "0.2"', "latency_s: '0.2' is in quotes, which makes it text; write 0.2 without them"),
        ('format_version = "1"', "write 1 without"),
        ('plan.wait_for_resume = "True"', "write true without"),
        ('plan.hold_points_m = [10, "5"]', "hold_points_m.2: '5' is in quotes"),
        ('plan.hold_points_m = "[10, 5]"', r"write \[10, 5\] without"),
        ('latency_s = "soon"', "latency_s: input should be a valid number"),
        (f"latency_s = {'9' * 5000}", "a number of more than 4,300 digits, the limit"),
        (f"latency_s = 0x{'f' * 5000}", "latency_s: "),
        (f"format_version = 0x{'f' * 5000}", "is of format"),
    ],
    ids=lambda value: value[:24],
)
def test_a_number_in_quotes_or_without_end_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_settings(tmp_path / "a.toml")
