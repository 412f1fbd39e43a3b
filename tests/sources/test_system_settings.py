import json
from datetime import date, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jplephem.calendar import compute_julian_date
from pydantic import TypeAdapter, ValidationError

from kamcore.sources import units
from kamcore.sources.system_settings import SystemSettings

parse = TypeAdapter(SystemSettings).validate_python
EXPLICIT = {"source": "explicit", "masses": [1, 2], "omega": [3, 1], "total_angular_momentum": 1}


def test_numbers_keep_their_digits_or_ask_for_quotes():
    digits = "0.00100000000000000000000007"
    assert parse(EXPLICIT | {"mu": digits}).mu == digits
    assert parse(EXPLICIT | {"mu": 1e-3}).mu == "0.001"
    assert parse(EXPLICIT | {"mu": "0,5", "omega": ["0,25"]}).omega == ["0.25"]
    with pytest.raises(ValidationError, match="quotes"):
        parse(EXPLICIT | {"mu": 0.12345678901234567890})


def test_settings_survive_json_and_any_letter_case():
    typed = {"Source": "SPK", "epoch": date(2010, 1, 1), "PLANE": "Project"}
    settings = parse(typed | {"planets": {"Saturn": {"Mass": "0,3 MJUP", "node": 4}}})
    assert (settings.plane, settings.planets["Saturn"].node) == ("project", "4")
    assert parse(json.loads(settings.model_dump_json())) == settings


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"epoc": "J2000"}, "epoc"),
        ({"epoch": "01/02/2024"}, "neither a date"),
        ({"epoch": 2024}, "neither a date"),
        ({"epoch": "2024-01-01T00:00+02:00"}, "time zone"),
        ({"mass_factor": 0}, "positive"),
        ({"star_mass": 1}, "needs one of the units"),
        ({"bodies": ["Jupiter"]}, "at least 2"),
        ({"plane": "rotate", "Plane": "project"}, "twice"),
        ({"planets": {"b": {"eccentricity": 1}}}, "below 1"),
        ({"planets": {"b": {"period": "1 d", "semimajor_axis": "1 au"}}}, "not both"),
        ({"planets": {"b": {"mass": "1e400 kg"}}}, "out of range"),
    ],
)
def test_bad_settings_name_their_cause(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        parse({"source": "spk"} | keys)


@given(st.datetimes(datetime(1600, 1, 1), datetime(3000, 1, 1)))
def test_dates_agree_with_jplephem(moment):
    moment = moment.replace(minute=0, second=0, microsecond=0)
    day = compute_julian_date(moment.year, moment.month, moment.day) + moment.hour / 24
    assert units.julian_day(str(moment)) == pytest.approx(day, abs=1e-8)
    assert units.julian_day(f"JD {day}") == day


def test_units_have_their_published_sizes():
    assert units.quantity("1047.57 Mjup", units.MASS) == pytest.approx(1, rel=1e-5)
    assert units.quantity("332946 Mearth", units.MASS) == pytest.approx(1, rel=1e-5)
    assert units.quantity("1.9884e30kg", units.MASS) == pytest.approx(1, rel=1e-4)
    assert units.quantity("2 years", units.TIME) == units.quantity("730.5 d", units.TIME)
    assert units.quantity("3.14159265359 rad", units.ANGLE) == pytest.approx(
        units.quantity("180", units.ANGLE)
    )


def test_a_function_brings_its_file(tmp_path, monkeypatch):
    (tmp_path / "own_model.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    keys = {"source": "hamiltonian", "parameters": {}, "omega": [1]}
    functions = "a.py:h", "own_model:h", "no.such:h", "kamcore.models.rotors:hamiltonian"
    files = [parse(keys | {"function": function}).input_files() for function in functions]
    assert files == [["a.py"], [str(tmp_path / "own_model.py")], [], []]
