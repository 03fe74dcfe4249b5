import pytest

from tests.scenarios import Scenario
from tests.support import count_cases
from thinwire.frequency.sum_goals import goal_of, rule_of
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


UNIFORM = count_cases.uniform(3, 2000)
DISJOINT = count_cases.disjoint(6, 3000)
DOCUMENTS = count_cases.documents(3, 40, 12)

SCENARIOS = [
    scenario(
        "moments-vector",
        MomentsTask(goal=goal(3)),
        list(UNIFORM[:, :, None]),
        count_cases.moment(UNIFORM, 3),
    ),
    scenario(
        "moments-keyed",
        MomentsTask(goal=goal(2)),
        count_cases.keyed_tables(UNIFORM),
        count_cases.moment(UNIFORM, 2),
    ),
    scenario(
        "moments-refined",
        MomentsTask(goal=goal(3, 0.4, "refined")),
        list(DISJOINT[:, :, None]),
        count_cases.moment(DISJOINT, 3),
        screens=True,
    ),
    scenario(
        "correlations",
        CorrelationsTask(goal=goal(2), tuples=rule_of(3, "all")),
        DOCUMENTS,
        (count_cases.tuple_counts(DOCUMENTS, 3, "all") ** 2).sum(),
    ),
]
