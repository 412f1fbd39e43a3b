import json

import kamcore
from kamcore.proof.certificate import verify


def test_a_float64_torus_is_refined_proved_and_saved(rotors_torus, tmp_path, capsys):
    proof = kamcore.prove(rotors_torus)
    assert proof.holds and proof["holds"] and proof["margin_digits"] > 0
    assert proof.torus.error < rotors_torus.error
    assert capsys.readouterr() == ("", "")
    proof.save(tmp_path / "new")
    saved = json.loads((tmp_path / "new/certificate.json").read_text())
    assert verify(saved, kamcore.load(tmp_path / "new/torus.zarr"))["holds"]
