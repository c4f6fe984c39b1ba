"""Many models of one architecture: drawing their rows, training them, approximating them."""
