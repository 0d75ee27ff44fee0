"""The table from the name of a primitive to the rule that compiles it."""

from . import control, elementwise, indexing, layout, products, reductions
from .site import Rule

# For an element of the result, these rules read their operands only at the same index.
ELEMENTWISE = elementwise.RULES.keys() - {"threefry2x32"}

RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **layout.RULES,
    **indexing.RULES,
    **products.RULES,
    **reductions.RULES,
    **control.RULES,
}
