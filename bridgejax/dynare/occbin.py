"""`occbin_constraints` and the tags `bind` and `relax`, as a model's `Switches`."""

import json
import re
from collections.abc import Sequence

from bridgejax.dynare import model_block, specifying
from bridgejax.dynare.graph import Node, from_rows, parameters_in, terms_in, to_rows
from bridgejax.dynare.model_block import Variant
from bridgejax.dynare.program import Program
from bridgejax.dynare.source import Span
from bridgejax.dynare.symbolic import SymbolicEquations
from bridgejax.errors import unknown
from bridgejax.families.dsge.regimes import Switches, all_regimes
from bridgejax.families.dsge.solutions.first_order import FirstOrder
from bridgejax.families.dsge.solutions.piecewise import LOOK_AHEAD, Piecewise
from bridgejax.families.recipes import built_in

_ENTRY = re.compile(r"\s*(name|bind|relax|error_bind|error_relax)\b", re.IGNORECASE)
_MOST_CONSTRAINTS = 2


def has_constraints(program: Program) -> bool:
    """Whether the file has the block, or a tag that needs it."""
    return bool(program.blocks("occbin_constraints") or program.equations.variants)


def constrained(
    program: Program, model: FirstOrder, look_ahead: int = LOOK_AHEAD
) -> Piecewise:
    """The model of a program as it stands, under the file's constraints."""
    if program.planner is not None:
        raise program.place.error("A planner's model cannot have occbin constraints.")
    margins = _read_constraints(program)
    regimes = [dict(zip(margins, x, strict=True)) for x in all_regimes(len(margins))]
    variants = program.equations.variants
    in_force = [[_holds(x, regime) for x in variants] for regime in regimes]
    rows = [_row_of(variant, variants) for variant in variants]
    for regime, holding in zip(regimes, in_force, strict=True):
        used = [row for row, holds in zip(rows, holding, strict=True) if holds]
        for row, variant in zip(rows, variants, strict=True):
            if used.count(row) != 1:
                binding = " and ".join(x for x in regime if regime[x]) or "nothing"
                raise variant.span.error(
                    f"Where {binding} binds, {variant.name!r} has {used.count(row)} "
                    "equations. It needs one in each regime."
                )

    others = [place for place, variant in enumerate(variants) if variant.row is None]
    to_bind, to_relax = zip(*margins.values(), strict=True)
    nodes = [*(variants[place].residual for place in others), *to_bind, *to_relax]
    nodes = specifying.in_model_units(program, nodes, model.equilibrium.in_logs)
    for name in parameters_in(nodes):
        if name not in model.prior:
            specifying.known(name, program.workspace.parameter(name), program)
    stored, row_of = to_rows(nodes)
    fields = {
        "names": list(margins),
        "rows": [rows[place] for place in others],
        "slacks_in": [[holding[place] for place in others] for holding in in_force],
        "expressions": [row_of[node] for node in nodes],
        "nodes": stored,
    }
    return occbin(model, json.dumps(fields, separators=(",", ":")), look_ahead)


@built_in
def occbin(model: FirstOrder, switches: str, look_ahead: int) -> Piecewise:
    """A model under constraints in JSON. Saved results call this by name."""
    fields = json.loads(switches)
    stored = from_rows(fields["nodes"])
    nodes = [stored[row] for row in fields["expressions"]]
    names, rows = tuple(fields["names"]), tuple(fields["rows"])
    labels = [model.equilibrium.equations.labels[row] for row in rows]
    conditions = [f"{word} {name}" for word in ("bind", "relax") for name in names]
    regimes = Switches(
        names,
        rows,
        tuple(map(tuple, fields["slacks_in"])),
        SymbolicEquations(nodes[: len(rows)], labels),
        SymbolicEquations(nodes[len(rows) :], conditions),
    )
    return Piecewise(model, regimes, look_ahead)


def _read_constraints(program: Program) -> dict[str, tuple[Node, Node]]:
    """By name, what is negative where each starts to bind, and where it stops."""
    blocks = program.blocks("occbin_constraints")
    found: dict[str, dict[str, Span]] = {}
    for span in (entry for block in blocks for entry in block.entries):
        start = _ENTRY.match(span.text)
        if start is None or not (found or start[1].lower() == "name"):
            raise span.error("A constraint has a name, then bind, and perhaps relax.")
        rest = span.part(start.end())
        if start[1].lower() == "name":
            parts = found[rest.text.strip().strip("'\"")] = {}
        parts[start[1].lower()] = rest
    has_alternative = any(x.row is None for x in program.equations.variants)
    if not (0 < len(found) <= _MOST_CONSTRAINTS and has_alternative):
        raise (blocks[0].head.place() if blocks else program.place).error(
            "occbin needs one or two constraints in occbin_constraints, and equations "
            "with the tags bind and relax."
        )
    margins = {}
    for name, parts in found.items():
        if "bind" not in parts:
            raise parts["name"].error(f"The constraint {name!r} lacks bind.")
        to_bind = _margin(parts["bind"], program)
        to_relax = _margin(parts["relax"], program) if "relax" in parts else -to_bind
        margins[name] = (to_bind, to_relax)
    return margins


def _margin(span: Span, program: Program) -> Node:
    node = model_block.read_expression(span, program.declared, program.graph)
    if not str(node.operation).startswith(("less", "greater")):
        raise span.error("A condition is an inequality on variables, as in r <= 0.")
    if any(term.date or term.is_shock for term in terms_in([node])):
        raise span.error("A condition cannot read a lead, a lag or a shock.")
    left, right = node.arguments
    return left - right if str(node.operation).startswith("less") else right - left


def _holds(variant: Variant, regime: dict[str, bool]) -> bool:
    for name in variant.binding:
        if name not in regime:
            raise variant.span.error(unknown("constraint", name, regime))
    return all(regime[name] == binds for name, binds in variant.binding.items())


def _row_of(variant: Variant, variants: Sequence[Variant]) -> int:
    """That of the equation of its name that holds where nothing binds."""
    for other in variants:
        if other.name == variant.name and other.row is not None:
            return other.row
    raise variant.span.error(f"No equation named {variant.name!r} has only relax.")
