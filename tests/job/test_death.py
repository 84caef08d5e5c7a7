import pytest

import p2p
from tests import killing
from tests.helpers import P2P, assert_identical, assert_refused, execute, mpirun


@pytest.mark.parametrize(
    ("settings", "victims"),
    [
        ({"tol": 1e-9}, [3, 0]),
        ({"protocol": "gossip", "rounds": 60}, [0]),
        ({"protocol": "consensus", "rounds": 60}, [2]),
    ],
)
@pytest.mark.slow
def test_survivors_finish_as_if_no_rank_had_died(settings, victims):
    settings |= {"graph": "web:1500", "component": "largest", "groups": "dir:1", "checkpoint_every": 5}
    kills = [{"server": server, "round": 7 + 6 * at} for at, server in enumerate(victims)]
    result, unharmed = p2p.run(ranks=5, faults={"kill": kills}, **settings), p2p.run(simulate=5, **settings)
    assert result.summary["deaths"] == victims == result.faults["server"].tolist()
    unharmed.faults.update(result.faults)
    assert_identical(result, unharmed)


@pytest.mark.slow
def test_a_kill_from_outside_is_survived():
    killing.kill_a_rank(0, "run.h5")


def test_a_launch_that_cannot_survive_is_refused_up_front():
    assert_refused(execute([*mpirun(2), *P2P, "run", "--graph", "six-page", "--survive"]), "ulfm", "p2p resume")
