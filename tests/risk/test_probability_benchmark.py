"""The benchmark of probabilities runs."""

from benchmarks import probability


def test_it_prints_a_row_for_a_case(capsys, monkeypatch):
    monkeypatch.setattr(probability, "SAMPLE", 20)
    assert probability.main(["T6_any_loss", "--time-limit", "0.3"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("| T6_any_loss | ")
