"""benchmarks/shortfall.py, on the toy system."""

import pytest
import shortfall


def test_the_parts_of_a_shortfall_add_up_to_the_verified_yield_less_the_predicted(finished, capsys):
    run, result = finished
    shortfall.main(run)
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    names = [row[0] for row in rows]
    whole, moves = names.index("All states"), [row[1] for row in rows].index("Seen")

    assert rows[1][:2] == ["goal", str(round(result.verified.value * result.verified.replicas))]
    gap = result.verified.value - result.predicted.value
    assert float(rows[whole][1]) == pytest.approx(gap, abs=5e-4)
    assert sum(float(row[1]) for row in rows[whole + 1 : moves]) == pytest.approx(gap, abs=2e-3)
    seen, expected = (sum(float(row[k]) for row in rows[moves + 1 :]) for k in (1, 2))
    assert seen == pytest.approx(expected, abs=0.3)
