import pytest

from tests.frequency import cases
from tests.scenarios import Scenario
from thinwire.sum_goals import goal_of, rule_of
from thinwire_common.v1.frequency_pb2 import CorrelationsTask, MomentsTask


def scenario(name, task, pieces, truth, screens=False):
    def check(result):
        assert result.run.estimate == pytest.approx(truth, rel=task.goal.eps)
        assert result.run.draws > 0
        assert (result.run.screened_draws > 0) == screens

    partition = "sum" if isinstance(task, MomentsTask) else "rows"
    return Scenario(name, partition, task, lambda _: pieces, check)


def goal(power, eps=0.2, protocol="basic"):
    return goal_of(power, None, eps, 0.95, protocol)


UNIFORM = cases.uniform(3, 2000)
DISJOINT = cases.disjoint(6, 3000)
DOCUMENTS = cases.documents(3, 40, 12)

SCENARIOS = [
    scenario(
        "moments-vector",
        MomentsTask(goal=goal(3)),
        list(UNIFORM[:, :, None]),
        cases.moment(UNIFORM, 3),
    ),
    scenario(
        "moments-keyed",
        MomentsTask(goal=goal(2)),
        cases.keyed_tables(UNIFORM),
        cases.moment(UNIFORM, 2),
    ),
    scenario(
        "moments-refined",
        MomentsTask(goal=goal(3, 0.4, "refined")),
        list(DISJOINT[:, :, None]),
        cases.moment(DISJOINT, 3),
        screens=True,
    ),
    scenario(
        "correlations",
        CorrelationsTask(goal=goal(2), tuples=rule_of(3, "all")),
        DOCUMENTS,
        (cases.tuple_counts(DOCUMENTS, 3, "all") ** 2).sum(),
    ),
]
