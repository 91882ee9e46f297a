import re

from bridgejax.cli import doctor, main


def test_doctor_passes_and_can_fail(capsys, monkeypatch):
    model = doctor._model()
    monkeypatch.setattr(doctor, "_model", lambda: model)
    assert main(["--no-cache", "doctor"]) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"^(\w+) +ok", printed, re.MULTILINE) == [
        "likelihood",
        "estimate",
        "scenario",
    ]
    assert "jaxlib" in printed and "cpu 0" in printed

    covariance = doctor._covariance
    monkeypatch.setattr(doctor, "_covariance", lambda *given: 2 * covariance(*given))
    assert main(["--no-cache", "doctor"]) == 1
    assert "likelihood and the estimate missed" in capsys.readouterr().err
