import io
import json
import sys

import pytest

from kamcore.errors import InputError
from kamcore.reports.terminal import closing_lines


def lines(folder, record):
    (folder / "summary.json").write_text(json.dumps(record))
    return closing_lines(folder)


def test_a_quick_run_gives_what_it_found_and_reads_as_a_success(paper_summary, tmp_path):
    text = lines(tmp_path, paper_summary.to_json() | {"warnings": ["a\x1b[2Jb"]})
    order = (
        *("Jupiter and Saturn", "11.9109 yr", "4.021 ″/yr", "5.2156 to 5.2193 au"),
        *("0.0283 to 0.0644", "Separation", "Warning: a [2Jb", "A torus was found"),
        *("not a proof", "\n  kamcore run paper-proof\n", f"Report: {tmp_path / 'report.html'}"),
    )
    places = [text.index(words) for words in order]
    assert places == sorted(places) and len(text.splitlines()) <= 22
    assert not any(words in text.lower() for words in ("not met", "fail", "differ", "inclination"))


def test_an_inclination_is_shown_if_there_is_one(paper_summary, tmp_path):
    record = paper_summary.to_json()
    record["found"]["mutual_inclination_degrees"] = [1.2345, 1.2761]
    assert "Mutual inclination  1.234 to 1.277°" in lines(tmp_path, record)


def test_the_answer_survives_an_ascii_terminal(paper_summary, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    text = lines(tmp_path, paper_summary.to_json() | {"names": ["Tondra é", "木"]})
    assert text.isascii() and "4.021 arcsec/yr" in text and "Tondra e and \\u6728" in text


def test_a_summary_of_the_first_release_is_still_shown(minimal_summary, tmp_path):
    text = lines(tmp_path, minimal_summary)
    for words in "0.08395492887", "4.1e-26", "140 x 96 x 210", "All 2 compared", "20 more digits":
        assert words in text


def test_what_fails_is_named(minimal_summary, tmp_path):
    minimal_summary["comparison"][1]["met"] = False
    minimal_summary["verdicts"]["proof"] = {"holds": False, "reason": "Reason of proof."}
    text = lines(tmp_path, minimal_summary)
    for words in "1 of 2 compared values differ: Root", "Reason of proof.", "does not hold":
        assert words in " ".join(text.split())


@pytest.mark.parametrize("damage", [{"rows": 3}, {"error": "small"}, {"verdicts": []}, None])
def test_another_programs_summary_is_named(minimal_summary, tmp_path, damage):
    with pytest.raises(InputError, match="is not a summary of kamcore"):
        lines(tmp_path, damage and minimal_summary | damage)


def test_a_short_or_failed_proof_of_stability_claims_no_more(minimal_summary, tmp_path):
    short = {"holds": False, "reason": "Why.", "statement": "b\x1b: 1 <= a <= 2", "limit": "Box."}
    short |= {"time": 2e6, "years": 2e6, "orbits": 1e5, "time_text": "2 Myr", "bounds": None}
    short |= {"requested": 5e9, "requested_text": "5 Gyr", "within": 1e-9}
    first, bounds, limit, *_ = lines(tmp_path, minimal_summary | {"stability": short}).split("\n")
    assert "Proved stable for 2 Myr" in first and "of the 5 Gyr requested" in first
    assert bounds == "  b : 1 <= a <= 2" and limit.endswith("cause of the shorter time: Box.")
    text = lines(tmp_path, minimal_summary | {"stability": short | {"time": 0, "statement": None}})
    assert "Stability for 5 Gyr was not proved.\n  Why." in text and "Proved" not in text
