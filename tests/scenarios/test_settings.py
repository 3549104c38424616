import pytest

from fmplayer.io.text import read_yaml
from fmplayer.scenarios.settings import parse_settings
from fmplayer.systems.units import parse_power

CLEAN = "power: 30dBm\nnoise: 1e-5\nusers: 010\nweights: [1, 2e-1]\nblocklength: none\n"
EXPECTED = {"power": 1.0, "noise": 1e-5, "users": 10, "weights": [1.0, 0.2], "blocklength": None}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        (tmp_path / "a.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return parse_settings(read_yaml(tmp_path / "a.yaml"))

    return write_and_read


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        ("30dBm", 1),
        ("10dBW", 10),
        ("100mW", 0.1),
        ("-112 dBm", 6.309573e-15),
        ("\N{MINUS SIGN}30\N{NO-BREAK SPACE}dbm", 1e-6),
        ("5 \N{MICRO SIGN}W", 5e-6),
        ("1e-5", 1e-5),
        (2, 2),
    ],
)
def test_powers(text, watts):
    assert parse_power(text) == pytest.approx(watts, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10dB", "write 10dBW or 10dBm"),
        ("-94", "write -94dBm"),
        ("1MW", "unknown unit"),
        ("0,5", "decimal point"),
        ("nan", "finite"),
        ("1e999", "finite"),
        ("9999dBm", "out of range"),
        (True, "must be a number"),
    ],
)
def test_powers_that_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_power(text)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        CLEAN.replace("\n", "\t\r\n\r\n"),
        CLEAN.replace(": ", ":\N{NO-BREAK SPACE}"),
        "---\n# A title\n" + CLEAN.replace("[1, 2e-1]", "1, 0.2").replace("1e-5", "'1e-5'"),
    ],
)
def test_yaml_however_it_was_saved(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("powr: 1", "Unknown setting 'powr'. Did you mean 'power'"),
        ("ris: discreet", "Did you mean 'discrete'"),
        ("power: 1\npower: 2", "line 2.*given twice"),
        ("min_rate: 1\nmin-rate: 2", "given twice"),
        ("noise: 0,1", "ambiguous"),
        ("weights: [0,5, 1,5]", "ambiguous"),
        ("noise:", "needs a value"),
        ("users: 2.5", "whole number"),
        ("seed: 1e30", "too large"),
        ("users: 1:30", "finite number"),
        ("My settings\npower: 1", "line 2: not valid YAML"),
        ("weights:\n\t- 1", "spaces, not tabs"),
        ("- 1", "key: value"),
        ("power: !!python/name:math.pi", "not valid YAML"),
        ("weights: &a [*a]", "expands to over"),
        ("file: Kanäle".encode("cp1252"), "line 1: this is not UTF-8"),
    ],
)
def test_yaml_that_is_refused_names_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
