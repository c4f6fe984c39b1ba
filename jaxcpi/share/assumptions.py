"""What the proof assumes. The README, the report and the model card state it in these words."""

ASSUMPTIONS = {
    "selected_rows": "Everything in the model is computed from the selected rows alone.",
    "one_selection": "Rows are selected once. A later release from the same table continues that selection.",
    "unknown_rows": "The outsider knows none of the table's rows, and has supplied none.",
    "stable_sides": "The rows inside the group, and those outside it, look the same whatever the secret's value is.",
    "no_public_figures": "No figure of the whole table that moves with the secret is public.",
    "independent_rows": "Rows are independent, or each customer's rows are selected together.",
}
