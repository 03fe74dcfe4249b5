"""The arguments of moments and correlations as messages. The coordinator checks their ranges."""

import numbers

from thinwire_common.errors import InputError
from thinwire_common.methods.counts.tuple_rules import check_rule
from thinwire_common.v1.frequency_pb2 import SumGoal, TupleRule


def goal_of(
    power: float | None, function: str | None, eps: float, confidence: float, protocol: str
) -> SumGoal:
    if (power is None) == (function is None):
        raise InputError("give either a power or a function")
    for name, number in (("power", power or 0), ("eps", eps), ("confidence", confidence)):
        if not isinstance(number, numbers.Real):
            raise InputError(f"{name} must be a number, not {number!r}")
    if power is not None:
        function = f"power:{float(power)!r}".removesuffix(".0")
    for name, text in (("function", function), ("protocol", protocol)):
        if not isinstance(text, str) or not text.isprintable():
            raise InputError(f"{name} must be a name, not {text!r}; code never travels")
    return SumGoal(function=str(function), eps=eps, confidence=confidence, protocol=protocol)


def rule_of(k: int, combine: str) -> TupleRule:
    check_rule(k, combine)
    return TupleRule(size=int(k), combine=combine)
