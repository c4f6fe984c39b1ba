"""Any fitted Python object: what it stores, and what that reveals."""
