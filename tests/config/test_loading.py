from decimal import Decimal
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from kamcore.config import loading
from kamcore.errors import InputError

DEFAULTS = loading.read(Path(__file__).parents[2] / "config" / "config.yaml")
TEXT = "experiments:\n  mine:  # Júpiter\n    system: {mu: 0.00100000000000000000000001}\n"


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "mine.yaml"

    def parse(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return loading.parse([DEFAULTS, loading.read(path)])

    return parse


@given(st.from_regex(r"[0-9]{1,3}\.[0-9]{1,60}(e-[0-9])?", fullmatch=True))
def test_every_typed_digit_is_kept(parse, number):
    config = parse(f"experiments: {{mine: {{system: {{mu: {number}}}}}}}")
    assert config.experiments["mine"].system.mu == number


def test_a_float_is_refused_with_the_way_to_quote_it():
    with pytest.raises(InputError, match=r'experiments.mine.system.mu.*quotes, as in "0.001"'):
        loading.parse([DEFAULTS, yaml.safe_load(TEXT)])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends_make_no_difference(parse, encoding):
    assert parse(TEXT.replace("\n", "\r\n\r\n"), encoding) == parse(TEXT)


def test_letter_case_of_keys_makes_no_difference(parse):
    shouted = "Experiments: {Mine: {Extends: rotors, SYSTEM: {Source: Hamiltonian, Omega: [1, 2]}}}"
    plain = "experiments: {Mine: {extends: rotors, system: {omega: [1, 2]}}}"
    assert parse(shouted) == parse(plain)


def test_an_experiment_inherits_what_it_leaves_out(parse):
    experiments = parse("""
        experiments:
          paper: {tolerance: 1e-40}
          lighter: {extends: paper-proof, system: {mu: 1e-4}}
          other: {extends: quick, system: {source: spk}}
          empty:
    """).experiments
    lighter, other = experiments["lighter"], experiments["other"]
    assert (lighter.tolerance, lighter.system.mu) == (1e-40, "1e-4")
    assert lighter.proof and lighter.system.omega == experiments["paper"].system.omega
    assert (other.tolerance, other.system.bodies) == (1e-24, ["Jupiter", "Saturn"])
    assert experiments["empty"].system == experiments["paper"].system


def test_a_range_is_exact_and_has_both_ends(parse):
    experiments = parse("""
        experiments:
          scan: {sweep: {parameter: system.masses.1, start: 0.1, stop: 0.3, step: 0.1}}
          mass-sweep: {sweep: {start: 1, stop: 2, step: 1}}
    """).experiments
    masses = [experiments[f"scan@{n}"].system.masses for n in (1, 2, 3)]
    assert [Decimal(second) * 10 for _, second in masses] == [1, 2, 3]
    assert "scan@4" not in experiments and experiments["scan@1"].sweep is None
    assert experiments["mass-sweep@2"].system.mass_factor == "2"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("{tolerence: 1e-9}", "mine.tolerence: unknown key. Did you mean 'tolerance'"),
        ("{system: {source: horizons, filess: [a, b]}}", "Did you mean 'files'"),
        ("{system: {source: spk, planets: {Saturn: {mas: 1}}}}", "Did you mean 'mass'"),
        ("{check: {rh: 0.1}}", "Did you mean 'rho'"),
        ("{proof: {colour: red}}", "colour: unknown key. The choices are"),
        ("{system: {source: horizon}}", "'horizon'.*'horizons'"),
        ("{system: {source: table}}", "file: Field required"),
        ("{tolerance: -1}", "tolerance: it must be between"),
        ("{tolerance: nan}", "tolerance"),
        ("{tolerance: '1,5e-9'}", "valid number.*'1,5e-9'"),
        ("{tolerance: 1e-9, tolerance: 1e-8}", "line 1.*'tolerance' is repeated"),
        ("{tolerance: 1e-9, Tolerance: 1e-8}", "twice"),
        ("{extends: papers}", "Did you mean 'paper'"),
        ("{extends: mine}", "circle"),
        ("[1, 2]", "mine: .*dictionary"),
        ("{system: {mu: [}", "not valid YAML"),
        ("&loop {system: *loop}", "levels"),
        ("{sweep: {parameter: system.mue, values: [1]}}", "mine@1.system.mue: .*mean 'mu'"),
        ("{sweep: {parameter: system.masses.2, values: [1]}}", "count from 0"),
        ("{sweep: {parameter: sweep.parameter, values: [1]}}", "cannot vary"),
        ("{sweep: {parameter: system.mu, values: [1], step: 1}}", "either"),
        ("{sweep: {parameter: system.mu, start: 0, stop: 1, step: 1e-9}}", "at most 10,000"),
        ("{sweep: {parameter: system.mu, start: 1, stop: 0, step: 1}}", "must rise"),
        ("{sweep: {values: [1]}}", "give a `parameter`"),
        ("{sweep: {table: a.csv}}", "`table` and `columns` together"),
        ("{sweep: {table: a.csv, columns: {m: system.mu}}}", "setting comes first"),
        ("{sweep: {table: a.csv, columns: {system.mue: m}}}", "mean 'mu'"),
        ("{sweep: {table: a.csv, columns: {system.mu: m}, values: [1]}}", "from `columns`"),
        ("{sweep: {<<: &a {parameter: system.mu, values: [1]}, against: *a}}", "another param"),
        (
            "{sweep: {<<: &a {start: 0, stop: 100, step: 1}, parameter: system.mu, "
            "against: {<<: *a, parameter: tolerance}}}",
            "10,201 members",
        ),
    ],
)
def test_a_mistake_is_named(parse, settings, message):
    with pytest.raises(InputError, match=message):
        parse(f"experiments: {{mine: {settings}}}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("experiment: {}", "Did you mean 'experiments'"),
        ("run: [quik]", "Did you mean 'quick'"),
        ("memory: 8", "with the unit"),
        ("My systems", "key: value"),
        ("My systems\nrun: quick", "line 2"),
    ],
)
def test_a_mistake_at_the_top_is_named(parse, text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize(
    "name",
    ["..", "../up", "/root", "a b", "a;b", "$(id)", "<b>", "=1+1", "-n", "{x}", "a\n", "a@1", ""]
    + ["_stages", "x" * 65],
)
def test_a_name_that_is_not_a_plain_word_is_refused(name):
    with pytest.raises(InputError, match="cannot name a folder"):
        loading.parse([DEFAULTS, {"experiments": {name: {}}}])


def test_aliases_cannot_blow_up(parse):
    lines = ["a0: &a0 [x]"] + [f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]" for n in range(12)]
    with pytest.raises(InputError, match="limit of 100,000"):
        parse("\n".join(lines))


WORDS = "experiments run system source spk extends paper sweep parameter values proof check step"
KEYS = st.sampled_from(WORDS.split())
TREES = st.recursive(
    st.none() | KEYS | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
)


@given(TREES, st.sampled_from(["mine", "paper", "mass-sweep"]))
def test_any_settings_are_taken_or_refused_with_a_message(tree, name):
    try:
        config = loading.parse([DEFAULTS, {"experiments": {name: tree}}])
    except InputError as error:
        assert str(error)
    else:
        assert config.experiments[name].system.source


@pytest.mark.parametrize("system", ["{files: [a.txt, b.txt]}", "{planets: {b: {}}, mu: 1}"])
def test_a_missing_source_is_named(parse, system):
    with pytest.raises(InputError, match="mine.system: `source` is missing.* horizons"):
        parse(f"experiments: {{mine: {{system: {system}}}}}")
    with pytest.raises(InputError, match="`source` is missing"):
        loading.read_experiment({"system": yaml.safe_load(system)})
    with pytest.raises(InputError, match="Did you mean 'masses'"):
        parse("experiments: {mine: {system: {mases: [1, 1]}}}")


def test_a_path_is_tried_in_the_working_folder_and_then_beside_the_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (beside := tmp_path / "my configs").mkdir()
    for path in (tmp_path / "both.txt", beside / "both.txt", beside / "one.txt", beside / "h.py"):
        path.touch()
    (beside / "mine.yaml").write_text("""
        experiments:
          a:
            System: {Files: [both.txt, one.txt, o*.txt, absent.txt]}
            sweep: {parameter: system.files.0, values: [both.txt, one.txt]}
          b: {system: {function: "h.py:H", host: one.txt}}
    """)
    a, b = loading.read(beside / "mine.yaml")["experiments"].values()
    found = ["both.txt", "my configs/one.txt", "my configs/o*.txt", "absent.txt"]
    assert a["System"]["Files"] == found and a["sweep"]["values"] == found[:2]
    assert b["system"] == {"function": "my configs/h.py:H", "host": "one.txt"}


def test_a_setting_overrides_an_inherited_one_however_either_is_spelt(parse):
    experiments = parse("""
        experiments:
          typed:
            system:
              source: elements
              star: 1 Msun
              planets:
                - {name: Inner, mass: 1 Mjup, P: 100 d, e: 0.1}
                - {name: Outer, mass: 1 Mjup, a: 5 au}
          child:
            extends: typed
            system:
              star_mass: 2 Msun
              planets: {Inner: {eccentricity: 0.2}, Outer: {period: 9 yr}}
          scan: {extends: typed, sweep: {parameter: system.planets.Inner.ecc, values: [0.3]}}
    """).experiments
    child, member = experiments["child"].system, experiments["scan@1"].system
    inner, outer = child.planets["Inner"], child.planets["Outer"]
    assert (child.star_mass, inner.period, inner.eccentricity) == ("2 Msun", "100 d", "0.2")
    assert (outer.period, outer.semimajor_axis) == ("9 yr", None)
    assert member.planets["Inner"].eccentricity == "0.3" and member.star_mass == "1 Msun"


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("5 Gyr", "{within: 1e-10}", ("5 Gyr", 1e-10)),
        ("{within: 1e-10}", "2 Myr", ("2 Myr", 1e-10)),
        ("5 Gyr", "True", ("5 Gyr", 0)),
        ("false", "true", ("1e9 orbits", 0)),
        ("{time: 5 Gyr}", "false", None),
        ("5 Gyr", "null", None),
    ],
)
def test_the_forms_of_stability_merge(first, second, expected):
    def layer(name, parent, value):
        text = f"experiments: {{{name}: {{extends: {parent}, stability: {value}}}}}"
        return yaml.load(text, loading._TextLoader)

    for name, parent in ("one", "spatial"), ("two", "one"):  # a later file, and then a child
        layers = [DEFAULTS, layer("one", "spatial", first), layer(name, parent, second)]
        found = loading.parse(layers).experiments[name].stability
        assert (found and (found.time, found.within)) == expected


def test_the_time_and_the_box_can_be_swept(parse):
    times = "parameter: stability.time, values: [1, 5], unit: Gyr"
    sweep = f"{{{times}, against: {{parameter: stability.within, values: [0, 1e-9]}}}}"
    config = parse(f"experiments: {{map: {{extends: spatial, stability: false, sweep: {sweep}}}}}")
    assert dict(config.experiments["map@4"].stability) == {"time": "5 Gyr", "within": 1e-9}
