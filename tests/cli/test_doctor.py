import re

import pytest

import bridgejax as bj
from bridgejax.cli import doctor, main, timings
from bridgejax.errors import SamplerError


def test_doctor_passes_and_can_fail(capsys, monkeypatch):
    model = doctor._model()
    monkeypatch.setattr(doctor, "_model", lambda: model)
    assert main(["doctor", "--no-cache"]) == 0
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


def test_the_report_has_the_timings_and_survives_a_failure(tmp_path, monkeypatch):
    def broken(dtype):
        yield "model", "1 µs"
        raise SamplerError("the card fell over")

    monkeypatch.setattr(doctor, "headline_timings", broken)
    report = tmp_path / "report.txt"
    assert main(["--no-cache", "doctor", "--report", str(report)]) == 1
    text = report.read_text()
    assert "jaxlib" in text and "model: 1 µs" in text and "the card fell over" in text


@pytest.mark.long
def test_the_headline_timings(monkeypatch):
    monkeypatch.setattr(timings, "_dsge_model", bj.models.an_schorfheide)
    lines = [text for _, text in timings.headline_timings("float64")]
    assert len(lines) == 6 and "µs for each of 8,192 likelihoods" in lines[2]
