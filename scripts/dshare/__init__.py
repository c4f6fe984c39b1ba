"""The experiments of the D-S²HARE paper."""
