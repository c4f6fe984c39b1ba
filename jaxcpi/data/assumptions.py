"""What the proof assumes for a given question, besides a public band and rows that are selected once.

The sentences hold no secret figure, so a model card may repeat them.
"""

from collections.abc import Sequence

from jaxcpi.data.groups import Group, is_side_of


def extra_assumptions(groups: Sequence[Group]) -> list[str]:
    lines, units = [], groups[0].units
    for group in groups:
        if (column := group.band.unit) is not None:
            lines.append(
                f"The proof covers a mean that moves because rows with a high or a low {column} grow more common. It "
                f"does not cover a shift of every {column}, and it holds only up to sampling error."
            )
        if group.scope is not None and not any(is_side_of(group.scope, other) for other in groups):
            lines.append(
                f"The proof assumes that the number of {units.noun} with {group.within} is public, and that the same "
                "figure over all rows is not: subtracting would give the secret away."
            )
    if len(groups) > 1:
        lines.append(
            "With several secrets, the proof assumes that the odds ratios between them are the same whatever their "
            "values, and it holds only up to sampling error. The odds ratios themselves are not hidden."
        )
    if units.customers is not None:
        lines.append(
            "Customers are selected whole, and the proof covers figures in which each counts once. A customer is in a "
            "group if any of their rows is. The number of customers counts as public. The number of rows must stay "
            "private if customers on one side have more rows than those on the other."
        )
    if groups[0].side_weights is not None:
        lines.append(
            "The table is a case-control sample, and the secret is the weighted figure of the whole book. The proof "
            "assumes that the book's size, which is the total weight, is public. The sample's own number of rows and "
            "its weights must stay private. The model is trained with weights that follow from the band."
        )
    elif units.weights is not None:
        lines.append(
            "The secret and its band are weighted figures. The proof assumes that the number of rows does not depend "
            "on the secret, and that within each side the weights' proportions do not either. The selected rows' "
            "weights are rescaled, so that each side has a public share of the total."
        )
    return list(dict.fromkeys(lines))
