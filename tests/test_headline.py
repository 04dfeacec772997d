"""The README's first figure: five inclusions, from an independent solver's data with 20% noise."""

import numpy as np
import pytest
from cases import five_inclusions, survey_from_table
from firedrake import UnitSquareMesh
from support import field

from asi_firedrake import HelmholtzProblem, appraise, invert
from asi_firedrake.core import ledger
from asi_firedrake.core.grid import RelativeError

# The centre, value and area of each inclusion.
INCLUSIONS = [
    ((0.3, 0.7), 3.4, np.pi * 0.09**2),
    ((0.7, 0.7), 3.1, 0.16**2),
    ((0.3, 0.22 + 0.19 / 3), 3.3, 0.11 * 0.19),
    ((0.7, 0.29), 3.5, np.pi * 0.11 * 0.06),
    ((0.5, 0.5), 3.2, 2 * 0.095**2),
]


def test_the_defaults_recover_the_five_inclusions(five_inclusion_tables):
    survey = survey_from_table(five_inclusion_tables / "noisy.csv")
    start = field(UnitSquareMesh(120, 120), 2.0)
    stages = HelmholtzProblem(survey, start).stages()
    result = invert(stages, start)
    assert result.completed and result.fitted
    # Measured: 3.97% in 404 factorisations. The truth's own interpolant has 3.4%.
    assert RelativeError(five_inclusions)(result.medium) < 0.04
    assert result.counts["factorisations"] < 515

    with ledger.recording() as work:
        pieces = appraise(stages, result).pieces
    assert len(pieces) == 5
    for centre, value, size in INCLUSIONS:
        (piece,) = (one for one in pieces if one.centre == pytest.approx(centre, abs=0.005))
        assert piece.value == pytest.approx(value, rel=0.02)
        assert piece.size == pytest.approx(size, rel=0.05)
        assert abs(piece.value - value) < 2 * piece.value_std < 0.06 * value
    assert work.counts["solves"] < result.counts["solves"] / 3
