"""Loops and branches that Python runs, or that join the program being traced.

So one text serves the CPU, where each call is a program that is compiled once and
shared, and an accelerator, where the whole loop is one program.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from bridgejax.backend.compilation import is_traced

_Carry = TypeVar("_Carry")
_Value = TypeVar("_Value")


def repeat(
    count: Array | int, body: Callable[[Any, _Carry], _Carry], carry: _Carry
) -> _Carry:
    """`lax.fori_loop` inside a trace, and otherwise a loop in Python."""
    if is_traced(count):
        return lax.fori_loop(0, count, body, carry)
    for number in range(count):
        carry = body(number, carry)
    return carry


def as_long_as(
    condition: Callable[[_Carry], Array],
    body: Callable[[_Carry], _Carry],
    carry: _Carry,
) -> _Carry:
    """`lax.while_loop` inside a trace, and otherwise a loop in Python."""
    if is_traced(carry):
        return lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def either(
    condition: Array | bool,
    if_true: Callable[[], _Value],
    if_false: Callable[[], _Value],
) -> _Value:
    """`lax.cond` if the condition is traced, and otherwise a branch in Python."""
    if isinstance(condition, jax.core.Tracer):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()
