"""Which devices stand out of a disturbance, on a ring so small that every fault shows all round."""

import numpy as np
from rings import small_lattice_matrix

from fofb_service.supervisor.beam.fault_scores import FaultScores

R = small_lattice_matrix()
BPMS = len(R)


def stands_out(device, offsets_um, kicks_ma=()):
    fit, disturbance_um = FaultScores(R, np.arange(BPMS)), np.zeros(BPMS)
    for bpm, um in offsets_um:
        disturbance_um[bpm] += um
    for corrector, ma in kicks_ma:
        disturbance_um += ma * R[:, corrector]
    return fit.stand_out(np.array([device]), fit.scores(disturbance_um[None]))[0]


def test_three_bpms_do_not_hide_each_other():
    offsets_um = [(0, 20), (6, -15), (12, 18)]
    assert [bpm for bpm in range(BPMS) if stands_out(bpm, offsets_um)] == [0, 6, 12]


def test_a_corrector_does_not_borrow_its_score_from_a_bpm():
    assert stands_out(BPMS + 10, [(12, -20)], [(10, 40)])
    assert not stands_out(BPMS + 10, [(12, -800)], [(10, 2)])
