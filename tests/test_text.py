import gzip
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kamcore.errors import InputError
from kamcore.text import decimal_text, name_key, read_text

LINES = st.lists(st.text("abcXYZ 019,;.-éÅ", max_size=12), max_size=5)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@given(LINES, st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n", "\r"]))
def test_encoding_and_line_ends_do_not_matter(tmp_path_factory, lines, encoding, end):
    path = tmp_path_factory.getbasetemp() / "text"
    path.write_bytes(end.join(["title", *lines]).encode(encoding))
    assert read_text(path) == "\n".join(["title", *lines])


def test_unreadable_files_are_refused_by_cause(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_text(tmp_path / "absent")
    path = tmp_path / "sheet.xlsx"
    path.write_bytes(b"PK\3\4\0\0")
    with pytest.raises(InputError, match="not a text file"):
        read_text(path)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path, limit=5)


@given(st.decimals(-(10**6), 10**6, places=21), st.sampled_from(".,"))
def test_every_digit_is_kept(value, mark):
    assert Decimal(decimal_text(f"{value:f}".replace(".", mark))) == value


@pytest.mark.parametrize("text", ["1,898", "nan", "inf", "1e9999", "1_0", "", "1,2,3", "0x1"])
def test_doubtful_numbers_are_refused(text):
    with pytest.raises(InputError, match="ambiguous" if text == "1,898" else "not a decimal"):
        decimal_text(text)


def test_names_match_loosely_but_keep_the_sign_of_a_declination():
    assert name_key("hd12661") == name_key(" HD 12661")
    assert name_key("BD+20 594") != name_key("BD-20 594")


def test_a_gzipped_file_is_read_up_to_the_limit(tmp_path):
    path = tmp_path / "table.gz"
    path.write_bytes(data := gzip.compress(b"a" * 1000))
    assert read_text(path) == "a" * 1000
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path, limit=999)
    path.write_bytes(data[:-9])
    with pytest.raises(InputError, match="damaged"):
        read_text(path)


@pytest.mark.parametrize(
    "data, text",
    [
        ("é".encode() + "é".encode("cp1252"), "éé"),
        (b"\x1b[32mb\x1b[0m", "b"),
        ('<?xml encoding="cp1251"?>б'.encode("cp1251"), '<?xml encoding="cp1251"?>б'),
    ],
)
def test_pasted_and_declared_text(tmp_path, data, text):
    (tmp_path / "text").write_bytes(data)
    assert read_text(tmp_path / "text") == text
