"""The benchmarks of probabilities and of expectations run."""

from benchmarks import expectation, probability


def test_it_prints_a_row_for_a_case(capsys, monkeypatch):
    monkeypatch.setattr(probability, "SAMPLE", 20)
    assert probability.main(["T6_any_loss", "--time-limit", "0.3"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("| T6_any_loss | ")


def test_that_of_expectations_meets_a_known_value(capsys):
    assert expectation.main(["lands_design"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("| lands_design | 381.85333 to 381.85333 |")
