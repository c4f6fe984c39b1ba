"""An attacker who is also a source of the table: a partner who knows some of its rows, or wrote them."""
