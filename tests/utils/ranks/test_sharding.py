"""Real processes, with gloo on the loopback interface, against one process with all the rows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, AutoNatural, CVIError
from tests.utils.ranks import cases, faults

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def three_ranks(folder):
    commands = (
        [sys.executable, "-m", "tests.utils.ranks.worker", folder, str(x)] for x in range(3)
    )
    environment, root = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"}, Path(__file__).parents[3]
    workers = [subprocess.Popen(command, cwd=root, env=environment) for command in commands]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(3)]


def test_shards_give_the_answer_of_one_process_and_faults_reach_every_rank(tmp_path):
    """One test, so that the processes start once."""
    ranks = three_ranks(tmp_path)
    for case in [*cases.EXACT, *cases.ALSO_EXACT, *cases.NOISY]:
        alone = cases.run(case)
        for count in (2, 3) if case in cases.EXACT else (2,):
            first, *others = (found[case.__name__, count] for found in ranks[-count:])
            torch.testing.assert_close(
                first,
                alone,
                atol=0.06 if case in cases.NOISY else 1e-6,
                rtol=0,
                msg=lambda text, name=case.__name__: f"{name}: {text}",
            )
            torch.testing.assert_close(others, [first] * len(others), atol=1e-12, rtol=0)
    for fault, message in faults.MESSAGES.items():
        assert re.match(message, ranks[1][fault.__name__], re.DOTALL)
        assert ranks[2][fault.__name__] != "no error"
    assert ranks[1]["a death"].startswith("RankError: Rank 0 has lost contact")


@pytest.mark.parametrize(
    "guide, options, remedy",
    [
        (AutoNatural, {"sharded_plate": "rows"}, "torchrun"),
        (AutoNatural, {"sharded_plate": True}, "name of a plate"),
        (AutoNatural, {"process_group": object()}, "Pass sharded_plate="),
        (AutoNormal, {"sharded_plate": "rows"}, "torchrun"),
    ],
)
def test_bad_options_are_refused(guide, options, remedy):
    with pytest.raises(CVIError, match=remedy):
        CVI(cases.logistic_model, guide(cases.logistic_model), **options)
