"""What the user should know about how the columns were standardized."""

from collections.abc import Sequence
from itertools import compress

from crucjax.tables.design.products import moments
from crucjax.tables.design.standard import Standard
from crucjax.tables.messages import listing, option, quote


def remarks(table: Standard, groups: Sequence[str], group_intercepts: bool) -> tuple[str, ...]:
    """A sentence or two for each departure from the usual, and for each term that is lost."""
    layout, said = table.layout, []
    names, size = [name for name, _ in layout.free_terms], len(layout.labels)
    if table.wild.any():
        said.append(
            "These groups have a value so far out that it would decide the fit of the others, so "
            "each is fitted alone, and takes no part in cross-validation: "
            f"{listing([*compress(groups, table.wild)])}."
        )
    if not group_intercepts and (local := [*compress(names, table.local[1:size])]):
        said.append(
            "These features differ a lot between groups and very little within them, so each group "
            f"measures them from its own mean: {listing(local)}. For a group that the model has "
            "not seen, predictions follow the trend from group to group."
        )
    if table.own and not group_intercepts:
        said.append(
            f"The groups' levels of {quote(layout.target)} are so far apart that each group has "
            f"its own intercept, as with {option('group_intercepts')}."
        )
    means = (table.origins + moments(table.products, table.origins)[0])[:, layout.kept[1:size]]
    flat = ~table.scaling.varies[1:size]
    between = table.own & (means != means[0]).any(0)
    if constant := [*dict.fromkeys(compress(names, flat & ~between))]:
        said.append(f"These features are constant, and get the coefficient 0: {listing(constant)}.")
    if absorbed := [*dict.fromkeys(compress(names, flat & between))]:
        said.append(
            "These features are constant within each group, so the groups' own intercepts absorb "
            f"them. They are not identified, and get the coefficient 0: {listing(absorbed)}."
        )
    if mixed := [*dict.fromkeys(compress(names, table.absorbed.diagonal()[1:] > 1e-12))]:
        said.append(
            "A combination of these features is constant within each group, so the groups' own "
            f"intercepts absorb it. Their coefficients are not identified: {listing(mixed)}."
        )
    return tuple(said)
