"""Numbers as people type them: 100,000, 1.5M, 1e6, 0,5, 5% or 1/1000."""

import copy
import inspect
import re
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Annotated, Any, get_args, get_origin

import typer
from typer.models import ParameterInfo

_FACTORS: dict[str, Fraction | int] = {"": 1, "%": Fraction(1, 100)}
_FACTORS |= {"k": 10**3, "thousand": 10**3, "m": 10**6, "million": 10**6, "b": 10**9, "bn": 10**9, "billion": 10**9}
_PARTS = re.compile(r"([+-]?)([\d.,][\d.,_'’ \xa0\u202f]*?)(e[+-]?\d{1,3})?\s*([a-z%]*)", re.ASCII)
# Digits in groups. The last group has three digits; earlier ones may have two, as in India.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?P<mark>[^\d])(\d{2,3}(?P=mark))*\d{3}(?P<rest>(?!(?P=mark))[.,]\d+)?")
_EXAMPLES = {int: "a whole number, such as 20, 100,000 or 1.5M", float: "a number, such as 0.001, 1e-6 or 5%"}


def parse(kind: type, typed: Any, least: float | None = None, most: float | None = None) -> Any:
    try:
        top, slash, bottom = str(typed).partition("/")
        value = _exact(top, kind) / (_exact(bottom, int) if slash else 1)
        if kind is int and value.denominator != 1:
            raise ValueError
        number = kind(value)
    except (ValueError, KeyError, ArithmeticError):
        raise typer.BadParameter(f"{typed!r:.40} is not {_EXAMPLES[kind]}") from None
    if least is not None and number < least:
        raise typer.BadParameter(f"it must be at least {least:,}")
    if most is not None and number > most:
        raise typer.BadParameter(f"it must be at most {most:,}")
    return number


def _exact(typed: str, kind: type) -> Fraction:
    if not (parts := _PARTS.fullmatch(typed.strip().lower())):
        raise ValueError
    sign, digits, exponent, suffix = parts.groups("")
    if grouped := _GROUPED.fullmatch(digits):
        mark = grouped["mark"]
        may_be_decimal = mark in ".," and digits.count(mark) == 1 and not grouped["rest"]
        counts = kind is int and not (exponent or suffix)
        # Refuse the ambiguous cases: "1.000" where an integer is expected, and "1,000" where a fraction is possible.
        if may_be_decimal and counts == (mark == "."):
            raise typer.BadParameter(
                f"in {typed}, {mark!r} may group thousands or start a fraction; write it without that mark"
            )
        if counts or not may_be_decimal:
            digits = digits.replace(mark, "")
    return Fraction(sign + digits.replace(",", ".") + exponent) * _FACTORS[suffix]


def accept_everywhere(app: typer.Typer) -> None:
    """Make every numeric option of these commands use `parse`, so that new options get it automatically."""
    for group in app.registered_groups:
        if group.typer_instance:
            accept_everywhere(group.typer_instance)
    for command in app.registered_commands:
        if command.callback:
            _accept(command.callback)


def _accept(command: Callable[..., Any]) -> None:
    parameters = [_lenient(each) for each in inspect.signature(command, eval_str=True).parameters.values()]
    setattr(command, "__signature__", inspect.Signature(parameters))  # noqa: B010
    command.__annotations__ = {each.name: each.annotation for each in parameters}


def _lenient(parameter: inspect.Parameter) -> inspect.Parameter:
    annotated = get_origin(parameter.annotation) is Annotated
    declared, *extras = get_args(parameter.annotation) if annotated else [parameter.annotation]
    if (kind := _numeric_kind(declared)) is None:
        return parameter
    plain = typer.Argument() if parameter.default is parameter.empty else typer.Option()
    info = copy.copy(next((each for each in extras if isinstance(each, ParameterInfo)), plain))
    info.parser = info.parser or partial(parse, kind, least=info.min, most=info.max)
    info.metavar = info.metavar or "NUMBER"
    return parameter.replace(annotation=Annotated[declared, info])


def _numeric_kind(declared: Any) -> type | None:
    if declared in _EXAMPLES:
        return int if declared is int else float
    return next(filter(None, map(_numeric_kind, get_args(declared))), None)
