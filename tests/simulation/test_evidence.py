"""What a campaign's report claims."""

from dataclasses import replace

import numpy as np
import pytest
from flights import fly, mission_like, watched
from scipy import stats

from berthsight.cli.simulate import run_text
from berthsight.reporting import html
from berthsight.simulation import plots
from berthsight.simulation.campaign_plots import Drifts
from berthsight.simulation.contact import Outcome
from berthsight.simulation.evidence import bound_text, contrasts, least_success_rate
from berthsight.simulation.report import Report


def test_the_bound_is_the_rate_at_which_so_many_successes_would_come_one_time_in_twenty():
    assert (bound_text(8, 8), bound_text(0, 5)) == ("68.7%", "0%")
    assert stats.binom.sf(44, 50, least_success_rate(45, 50)) == pytest.approx(0.05)


def campaign_of(fails):
    """Sixty runs, of which those fail whose draws are such."""
    log, rng = watched(mission_like("vbar", time_limit_s=1.0))[0], np.random.default_rng(0)
    draws = [dict(zip(("focal_error_share", "b", "c", "d"), rng.normal(size=4), strict=True)) for _ in range(60)]
    return [replace(log, drawn=each, outcome=Outcome.MISSED if fails(each) else Outcome.CAPTURED) for each in draws]


@pytest.mark.parametrize(
    ("fails", "shared"),
    [
        (lambda drawn: drawn["c"] > 1, ["c"]),
        (lambda drawn: abs(drawn["focal_error_share"]) > 1.2, ["size of focal_error_share"]),
        (lambda drawn: round(1e6 * drawn["b"]) % 5 == 0, []),
    ],
)
def test_failures_are_put_down_to_the_dispersion_that_caused_them_and_to_no_other(fails, shared):
    assert [each.name for each in contrasts(campaign_of(fails)) if each.is_shared] == shared


def test_the_drift_after_an_abort_bounds_what_a_chaser_that_hears_no_more_flies():
    kill = {"kind": "server-killed", "phase": "approach", "after_s": 15.0}
    mission = mission_like("vbar", fault=[kill])
    log = fly(mission)
    drifts, last = Drifts.of(mission, log), max(index for index, each in enumerate(log.samples) if each.phase)
    nearest_m = drifts.now_m[last:].min()
    assert nearest_m - 1 < drifts.abort_m[last] < nearest_m < drifts.now_m[last] - 1.5
    assert drifts.no_thrust_m[last] < nearest_m - 5


def test_an_eclipse_is_told_in_the_line_and_the_page_which_states_all_that_was_flown(tmp_path):
    # The Sun is 19.8 degrees below the horizontal when it sets at 400 km, and sinks by 0.065 degrees a second.
    orbit = {"sun": [-np.cos(np.radians(18.5)), 0.0, np.sin(np.radians(18.5))]}
    keys = {"dispersion": {"sun_deg": 0.0}, "uncertainty": {"time_s": 0.0125}, "chaser": {"mass_kg": 321.0}}
    mission = mission_like("sensors", orbit=orbit, time_limit_s=30.0, start={"range_m": 900.0}, far={}, **keys)
    log, report = watched(mission)[0], Report(mission, "telescope")
    assert log.line()["eclipse_s"] == pytest.approx(10, abs=2.5) and "s in eclipse" in run_text(log.line())
    report.add(log)
    report.add(replace(log, run=1, outcome=Outcome.CAPTURED, drawn={**log.drawn, "spin_deg_s": 1.0}))
    report.write(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Of 1 not captured, 1 ended so" in page and "No dispersion parts" in page and "2.5%" in page
    for key, value in (("uncertainty.time_s", 0.0125), ("mass_kg", 321), ("sensors.2.kind", "lidar")):
        assert f"<td>{key}</td><td>{value}</td>" in page


def test_a_failure_late_in_a_long_campaign_is_among_the_paths_that_are_plotted(tmp_path, monkeypatch):
    mission, drawn = mission_like("vbar", time_limit_s=1.0), []
    log, report, paths = watched(mission)[0], Report(mission, "telescope"), plots.paths
    monkeypatch.setattr(plots, "paths", lambda mission, each: drawn.extend(each) or paths(mission, each))
    for run in range(103):
        report.add(replace(log, run=run, outcome=Outcome.COLLIDED if run == 101 else Outcome.CAPTURED))
    report.write(tmp_path / "report.html")
    assert [each.colour for each in drawn].count(html.RED) == 1
    assert "101 of the 103 runs" in (tmp_path / "report.html").read_text()
