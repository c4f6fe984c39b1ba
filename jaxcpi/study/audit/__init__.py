"""``audit``. Start at program.py; the other files are its steps."""
