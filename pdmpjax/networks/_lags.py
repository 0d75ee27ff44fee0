"""Formulas that read the past, as SBML's `delay(x, lag)` does."""

from collections.abc import Iterable

from ._formula import TIME, Formula, fold, make, nodes, rebuild, substitution

PAST = {"xc": "past_xc", "count": "past_count"}


def lags_in(formulas: Iterable[Formula]) -> list[Formula]:
    found = (node.args[1] for node in nodes(formulas) if node.op == "lagged")
    return list(dict.fromkeys(found))


def reading_past(formula: Formula, lags: list[Formula]) -> Formula:
    """Replace each `lagged` node by a formula of leaves that read the past.

    Entry i of the state at `lags[k]` has the index i * len(lags) + k.
    """

    def combine(node: Formula, args: list[Formula]) -> Formula:
        if node.op != "lagged":
            return rebuild(node, args)
        value, lag = args
        if not lag.is_constant or not value.leaves <= {
            *PAST,
            "time",
            "number",
            "parameter",
        }:
            raise ValueError(
                "`delay` is supported only with a constant lag, and of what no event "
                "or other delay sets. Rewrite the formula without it."
            )
        earlier = {
            x: Formula(PAST[x.op], value=x.value * len(lags) + lags.index(lag))
            for x in nodes([value])
            if x.op in PAST
        }
        return substitution(earlier | {TIME: make("sub", TIME, lag)})(value)

    return fold(formula, lambda node: node.args, combine, {})
